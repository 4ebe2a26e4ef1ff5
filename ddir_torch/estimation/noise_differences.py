"""What the differences between neighbouring samples say about the noise, by level of brightness."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.correlation import Correlation
from ..kernels.vectors import ratio

LEVELS = 8
_FEW = 200
_SAMPLES_ALIKE = 25  # neighbouring differences overlap, so it takes this many to count as one
_MOST_SAMPLES = 2**17  # of a problem; more would not sharpen the estimate
_IGNORED = 1e20  # the variance of a sample that has weight 0
_TRIM, _TRIMMED_VARIANCE = 2.5, 0.9113  # a standard normal variable cut off there has this variance
_LEAST_SQUARE = 1e-14  # float32's rounding
_BINS_PER_OCTAVE, _BINS = 4, 256
_LEAST_RELATIVE_VARIANCE = 0.05
_DARK_SHARE = 0.7  # of the mean variance; if the darkest level has more, weighting gains nothing


class Differences(NamedTuple):
    mean: Tensor  # variance
    quietest: Tensor  # the variance at a level where it is surely lower, or else the mean
    share: Tensor  # of the samples that show any noise
    darkest: Tensor
    brightest: Tensor
    curve: Tensor  # the relative variance to weight by, at each level
    rises: Tensor  # with brightness, by more than chance
    is_white: Tensor  # whether gentler differences read the same, as they do for noise


def read_differences(data: Tensor, variances: Tensor) -> Differences:
    """For real data (N, C, H, W) of about unit size, and its samples' relative variances."""
    stride = data[0].numel() // _MOST_SAMPLES | 1
    shades = brightness(data).flatten(1)[:, ::stride]
    darkest, brightest = shades.aminmax(dim=1)
    places = place(shades, darkest, brightest)

    @functools.cache
    def squares(orders: tuple[int, int]) -> Tensor:
        down, across = (difference_taps(order, data) for order in orders)
        return filtered_squares(data, variances, down, across).flatten(1)[:, ::stride]

    def read(orders: tuple[int, int], zoom: int = 1) -> tuple[Tensor, Tensor]:
        return _trimmed_variances(squares(orders), (zoom * places).long().clamp(0, LEVELS - 1))

    by_level, sizes = read((4, 4))
    share = (sizes.sum(1) * stride / max(data[0, :, 2:-2, 2:-2].numel(), 1)).clamp(max=1)
    line, rises = _fit_line(by_level / _mean(by_level, sizes)[:, None], sizes)
    rises &= (sizes.sum(1) > 5 * _FEW) & (line[:, 0] < _DARK_SHARE)
    is_white = torch.ones_like(rises)
    if rises.any():
        gentler = torch.maximum(*(_mean(read(orders)[0], sizes) for orders in ((4, 1), (1, 4))))
        is_white = gentler < 1.5 * _mean(by_level, sizes)
    # Only the line's root is weighted away: a picture's detail grows with brightness too.
    curve = line.sqrt() * _mean(line.sqrt(), sizes)[:, None]

    for orders in ((0, 2), (2, 0), (0, 1)):  # shorter ones fit between holes, and in tiny images
        count = sizes.sum(1, keepdim=True)
        if (count < _FEW).any():
            shorter, more = read(orders)
            better = (count < _FEW) & (more.sum(1, keepdim=True) > count)
            by_level, sizes = shorter.where(better, by_level), more.where(better, sizes)
    mean = _mean(by_level, sizes)

    fine, fine_sizes = read((4, 4), zoom=LEVELS)  # finds the air around an object
    readings, counts = torch.cat([by_level, fine], 1), torch.cat([sizes, fine_sizes], 1)
    bounds = readings * (1 + 3 * (_SAMPLES_ALIKE / counts).sqrt())
    bound, level = bounds.masked_fill(counts < _FEW, math.inf).min(1)
    quietest = torch.where(bound < mean, readings.gather(1, level[:, None])[:, 0], mean)
    return Differences(mean, quietest, share, darkest, brightest, curve, rises, is_white)


def brightness(data: Tensor) -> Tensor:
    """A local mean, so that a sample's own noise hardly sways its weight."""
    taps = data.new_full((1, 1, 5), 0.2)
    return Correlation((taps, taps), (2, 2, 2, 2), "symmetric")(data)


def place(shades: Tensor, darkest: Tensor, brightest: Tensor) -> Tensor:
    """From 0 to the number of levels."""
    return (LEVELS * ratio(shades - darkest[:, None], (brightest - darkest)[:, None])).nan_to_num()


def difference_taps(order: int, like: Tensor) -> Tensor:
    return like.new_tensor([(-1) ** i * math.comb(order, i) for i in range(order + 1)])


def filtered_squares(data: Tensor, variances: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """The filtered data, squared and scaled so that its mean for pure noise is the variance.

    It is 0, for "says nothing", at the rim, near ignored samples, and in perfectly flat areas.
    """
    if data.shape[-2] < len(down) or data.shape[-1] < len(across):
        return torch.zeros_like(data)

    def filtered(values: Tensor, power: int) -> Tensor:
        first, second = down[None, None] ** power, across[None, None] ** power
        return Correlation((first, second))(values)

    gain = filtered(variances.clamp(max=_IGNORED), 2)
    squares = filtered(data, 1).square() / gain
    squares = squares * ((gain < _IGNORED**0.75) & (squares > _LEAST_SQUARE))
    return functional.pad(
        squares, [(len(t) - 1 + end) // 2 for t in (across, down) for end in (0, 1)]
    )


def _trimmed_variances(squares: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """The variance in each group of samples (N, samples), edges left out, and the group's size."""
    octaves = (squares.clamp(min=_LEAST_SQUARE / 4) / _LEAST_SQUARE).log2()
    bins = (octaves * _BINS_PER_OCTAVE).clamp(-1, _BINS - 2).add(1).long() + groups * _BINS

    def cumulated(values: Tensor) -> Tensor:
        """Over each group's histogram, whose first bin holds the squares that say nothing."""
        sums = values.new_zeros(len(values), LEVELS * _BINS).scatter_add_(1, bins, values)
        sums = sums.view(-1, LEVELS, _BINS)
        return functional.pad(sums[..., 1:].cumsum(2), (1, 0))

    counts, sums = cumulated(squares.sign()), cumulated(squares)
    variances = ratio(sums[..., -1:], counts[..., -1:])
    for _ in range(8):
        edge = (_TRIM**2 * variances / _LEAST_SQUARE).log2() * _BINS_PER_OCTAVE
        edge = edge.nan_to_num().clamp(0, _BINS - 2)
        below, part = edge.long(), edge.frac()
        total, count = (
            t.gather(2, below).lerp(t.gather(2, below + 1), part) for t in (sums, counts)
        )
        variances = ratio(total, count) / _TRIMMED_VARIANCE
    return variances[..., 0], counts[..., -1]


def _fit_line(variances: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The straight line of photon and read noise, and whether it rises by more than chance."""
    level = torch.arange(LEVELS, dtype=sizes.dtype, device=sizes.device)
    line = torch.ones_like(variances)
    for _ in range(3):
        w = (sizes / _SAMPLES_ALIKE).clamp(max=400) / line**2
        centre, mean = (ratio((w * x).sum(1, True), w.sum(1, True)) for x in (level, variances))
        spread = (w * (level - centre) ** 2).sum(1, True)
        slope = ratio((w * (level - centre) * variances).sum(1, True), spread)
        line = (mean + slope * (level - centre)).clamp(min=_LEAST_RELATIVE_VARIANCE)
    return line, (slope * spread.sqrt())[:, 0] > 4


def _mean(by_level: Tensor, sizes: Tensor) -> Tensor:
    return ratio((by_level * sizes).sum(1), sizes.sum(1), math.inf)
