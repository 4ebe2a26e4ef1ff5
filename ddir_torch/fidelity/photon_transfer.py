"""A camera's variance as a straight line in the brightness, read from one blurred picture."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.vectors import ratio

BLOCK = 6  # pixels along each side
SMALLEST_SIDE = BLOCK + 4
_ORDER_GAIN, _GENTLE_GAIN = 70, 6  # the sums of the squared taps of fourth and second differences
# Each pixel counts in a block's level as it does in its variance.
_WINDOW = np.convolve(np.square([1, 4, 6, 4, 1]) / _ORDER_GAIN, np.ones(BLOCK) / BLOCK)
_FREEDOM = 7  # the degrees of freedom of a block's variance, since its differences overlap
_OUTLYING = 4  # times the line: a block with more variance holds a bad pixel or sharp detail
_MOST_PIXELS = 2**20  # of a volume; more would not sharpen the estimate
_ROUNDS = 10
_MOST_COLOUR = 1.5  # the variance in second differences over that in fourth, for white noise
# So many of the blocks at the darkest level make it a background. A volume's haze is nearly flat.
_FLAT_SHARE, _FLAT_SHARE_OF_VOLUME = 0.08, 0.25


@dataclass(frozen=True)
class NoiseLine:
    """variance = dark_variance + gain·(light above the background), each (N, C, 1, …)."""

    background: Tensor
    gain: Tensor
    dark_variance: Tensor

    def variance(self, values: Tensor) -> Tensor:
        return torch.addcmul(self.dark_variance, self.gain, (values - self.background).clamp(min=0))


def variance_at(level: Tensor, background: Tensor, gain: Tensor, dark_variance: Tensor) -> Tensor:
    """`NoiseLine.variance` for an `elementwise` kernel, which takes only tensors and no addcmul."""
    return dark_variance + gain * (level - background).clamp(min=0)


class Transfer(NamedTuple):
    """For each channel of each problem, (N, C, 1, …)."""

    line: NoiseLine  # from the darkest level up
    significance: Tensor  # of the gain, in standard errors
    ground: Tensor  # the share of the picture that lies at the darkest level
    is_white: Tensor  # whether gentler differences read alike; not after demosaicing or JPEG
    detail: Tensor  # the share of the light's energy that lies in structures of a few blocks
    brightest: Tensor

    @property
    def is_flat(self) -> Tensor:
        """Whether the darkest level is a background."""
        return self.ground >= (_FLAT_SHARE if self.ground.ndim == 4 else _FLAT_SHARE_OF_VOLUME)


@torch.no_grad()
def read_transfer(data: Tensor, weights: Tensor | None, gain: float | None = None) -> Transfer:
    """Fit the line to blocks of data (N, C, …, H, W) by a trimmed gamma regression.

    A blur leaves nothing but noise in fourth differences. A given `gain` is kept.
    """
    shape = (*data.shape[:2], *[1] * (data.ndim - 2))
    grid, variances, gentler = _blocks(data, weights)
    levels = grid.flatten(1)
    is_known = levels.isfinite() & variances.isfinite()
    levels = levels.masked_fill(~is_known, torch.nan)
    median = levels.nanmedian(1, keepdim=True).values
    levels, variances = (levels - median).nan_to_num(), variances.where(is_known, 0)

    # Most blocks of a photon counter can be empty, so the start is the median of the others.
    start = variances.masked_fill(variances == 0, torch.nan).nanmedian(1, keepdim=True).values
    start = start.nan_to_num()
    fitted, least = start.expand_as(levels), 0.05 * start
    for _ in range(_ROUNDS):
        trust = ratio(start, fitted).square() * (is_known & (variances <= _OUTLYING * fitted))
        total = trust.sum(1, keepdim=True)
        centre, mean = (ratio((trust * x).sum(1, keepdim=True), total) for x in (levels, variances))
        apart = levels - centre
        spread = (trust * apart.square()).sum(1, keepdim=True)
        slope = ratio((trust * apart * variances).sum(1, keepdim=True), spread).clamp(min=0)
        slope = slope if gain is None else torch.full_like(slope, gain)
        # Dark blocks of a counter hold one photon or none, and neither is an outlier.
        fitted = torch.addcmul(mean, slope, apart).maximum(least.maximum(0.25 * slope.square()))

    darkest, share = _darkest(levels.masked_fill(~is_known, torch.nan), fitted)
    dark_variance = (mean + slope * (darkest - centre)).clamp(min=0)
    significance = ratio(slope * (spread * _FREEDOM / 2).sqrt(), start)
    line = NoiseLine(*(x.view(shape) for x in (darkest + median, slope, dark_variance)))
    is_dim = is_known & (levels <= 0) & (variances > 0)
    colour = (gentler / variances).where(is_dim, torch.nan).nanmedian(1).values.nan_to_num(1)
    detail = _detail(grid - (darkest + median)[..., None, None])
    brightest = levels.amax(1, keepdim=True) + median
    rest = significance, share, colour < _MOST_COLOUR, detail, brightest
    return Transfer(line, *(x.view(shape) for x in rest))


def _blocks(data: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's mean, (N·C, planes, rows, columns), and two readings of its variance, flat.

    Those near an ignored sample are NaN.
    """
    if weights is not None:
        data = data.masked_fill(weights == 0, torch.nan)
    planes = data.reshape(data.shape[:2].numel(), -1, *data.shape[-2:])
    stride = min(planes[0].numel() // _MOST_PIXELS, planes.shape[1] // 8)
    planes = planes[:, :: max(stride, 1)]
    gentle = planes.diff(2, -1).diff(2, -2)
    steep = gentle.diff(2, -1).diff(2, -2) / _ORDER_GAIN
    gentle = gentle[..., 1:-1, 1:-1] / _GENTLE_GAIN
    window = planes.new_tensor(_WINDOW)
    levels = (planes.unfold(-2, SMALLEST_SIDE, BLOCK) @ window).unfold(
        -1, SMALLEST_SIDE, BLOCK
    ) @ window
    first, second = (functional.avg_pool2d(x.square_(), BLOCK).flatten(1) for x in (steep, gentle))
    return levels, first, second


def _detail(light: Tensor) -> Tensor:
    """The share of the blocks' energy that a mean over 5×5 of them loses."""
    is_known = light.isfinite()
    light = light.where(is_known, 0)
    total, count = (functional.avg_pool2d(x, 5, 1, 2) for x in (light, is_known.to(light.dtype)))
    kept = (light * ratio(total, count)).flatten(1).sum(1)
    return 1 - ratio(kept, light.square().flatten(1).sum(1), 1.0)


def _darkest(levels: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The level of the darkest blocks without their noise, and the share of blocks at it."""
    ordered, order = levels.sort(1)  # NaN comes last
    count = levels.isfinite().sum(1, keepdim=True)
    low = ordered.gather(1, count // 50)
    noise = variances.gather(1, order.gather(1, count // 50)).sqrt() * float(_WINDOW @ _WINDOW)
    # On a flat ground, the lowest fiftieth ends two deviations below it. Mean shift finds its top.
    mode = low + 1.5 * noise
    for _ in range(4):
        is_near = (levels - mode).abs() <= 1.5 * noise
        mode = torch.minimum(levels.where(is_near, torch.nan).nanmean(1, True), low + 2.1 * noise)
    mode = mode.where(mode.isfinite(), low)
    return mode, ((levels - mode).abs() <= 2 * noise).sum(1, keepdim=True) / count
