"""Estimate the noise from the data and the operator."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import check_images
from ..kernels.precision import full_precision
from ..kernels.vectors import each, ratio
from ..operators.base import LinearOperator, Map, Operator, as_batch
from ..operators.foreign import as_operator
from ..operators.selection import Selection
from . import noise_probes as probes
from .saturation import saturated

_LEAST_RELATIVE_NOISE = 2e-5  # exact data still has the rounding of float32 arithmetic
_LEVELS = 8
_FEW = 200
_SAMPLES_ALIKE = 25  # neighbouring differences overlap, so it takes this many to count as one
_MOST_SAMPLES = 2**17  # of a problem's differences; more would not sharpen the estimate
_LEAST_RELATIVE_VARIANCE = 0.05
_DARK_SHARE = 0.7  # of the mean variance; if the darkest level has more, weighting gains nothing


@dataclass(frozen=True)
class NoiseModel:
    """Each problem's deviation, and its relative variance at evenly spaced levels of brightness."""

    std: Tensor
    darkest: Tensor
    brightest: Tensor
    relative_variance: Tensor

    @property
    def is_white(self) -> bool:
        return bool((self.relative_variance == 1).all())

    def weights(self, data: Tensor) -> Tensor:
        """Each sample's inverse relative variance, for the fitted data or any part of it."""
        if self.is_white:
            return torch.ones_like(data.real)
        brightness = probes.brightness(as_batch(data.detach()).to(self.darkest)).flatten(1)
        place = (_place(brightness, self.darkest, self.brightest) - 0.5).clamp(0, _LEVELS - 1)
        index = place.long().clamp(max=_LEVELS - 2)
        curve = self.relative_variance.expand(len(place), -1)
        variance = torch.lerp(curve.gather(1, index), curve.gather(1, index + 1), place - index)
        return variance.reciprocal().view(data.shape).to(data.device)


def estimate_noise(operator: Map, data: Tensor) -> Tensor:
    """The noise's root-mean-square deviation in a sample, for each problem; NaN for data with NaN."""
    check_images("data", data, allow_complex=True)
    return fit_noise(operator, data).std


@torch.no_grad()
def fit_noise(
    operator: Map, data: Tensor, weights: Tensor | None = None, images: Tensor | None = None
) -> NoiseModel:
    """Every probe reads the noise and some signal, so the lowest reading is the best.

    `images` (N, C, H, W) are any that the operator takes; they let more probes be used.
    """
    model, batch = as_operator(operator), tuple(data.shape[:-3])
    flat = as_batch(data).to(torch.promote_types(data.dtype, torch.float32))
    scale = flat.abs().amax((1, 2, 3))
    flat = torch.where(each(scale.isfinite() & (scale > 0)), flat / each(scale), 0)
    variances = torch.ones_like(flat.real) if weights is None else 1 / as_batch(weights)
    if (clipped := saturated(flat)) is not None:
        variances = variances.masked_fill(clipped, math.inf)

    with full_precision(data.device):
        grid = probes.spectrum_grid(flat)
        transfer_power = model._transfer_power(flat.view(data.shape), grid)
        if transfer_power is None:
            reading, variances = _probe_model(model, flat, variances, images, batch)
        else:
            reading = probes.from_spectrum(flat, transfer_power, grid)
        local, informative, darkest, brightest, curve = _probe_differences(flat, variances)
    is_white = (curve == 1).all(1)
    if weights is not None:
        variance = local
    elif transfer_power is not None:  # the spectrum spreads the noise over flat areas with none
        variance = torch.minimum(ratio(reading, informative, math.inf), local)
        curve = torch.where((local < 1.4 * variance)[:, None], curve, 1)  # or it is the signal's
    else:
        variance = torch.where(is_white, torch.minimum(reading, local), local)
        variance = torch.minimum(variance, probes.from_flat_areas(flat, variances.isfinite()))

    least = _LEAST_RELATIVE_NOISE**2 * flat.abs().square().mean((1, 2, 3))
    variance = torch.maximum(variance.nan_to_num(posinf=0), least)
    scale = torch.where(scale.isfinite(), scale, math.nan)
    return NoiseModel(
        (variance.sqrt() * scale).view(batch), darkest * scale, brightest * scale, curve
    )


def _probe_model(
    model: Operator, data: Tensor, variances: Tensor, images: Tensor | None, batch: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Read the noise where the model sees nothing, and ignore the samples it always sets to 0."""
    reading = data.real.new_full((len(data),), math.inf)
    if images is None:
        if not isinstance(model, LinearOperator) and not any(model.children()):
            return reading, variances
        images = as_batch(model.initial_guess(data.view(*batch, *data.shape[1:])))
    bound = model._bind(images, Selection(batch, torch.arange(len(data), device=data.device)))
    generator = torch.Generator().manual_seed(0)
    scene = torch.rand(images.shape[1:], dtype=images.dtype, generator=generator).to(data.device)
    is_blind = bound((scene + 1).expand(images.shape)) == 0
    pure = (data * is_blind).abs().square().flatten(1)
    count = pure.count_nonzero(1)
    reading = torch.where(count > 500, pure.sum(1) / count, reading)
    # A few rays that miss the image carry on their neighbours' course; holes in a picture do not.
    are_holes = is_blind.float().mean((1, 2, 3), keepdim=True) > 0.15
    variances = variances.masked_fill(is_blind & (are_holes | (data == 0)), math.inf)
    if data.is_complex() and isinstance(bound, LinearOperator):
        reading = probes.from_unexplained(bound, bound.adjoint, data, ~is_blind | (data != 0))
    return reading, variances


def _probe_differences(data: Tensor, variances: Tensor) -> tuple[Tensor, ...]:
    """The variance, the share of samples that show it, and its curve with the curve's range."""
    is_real = not data.is_complex()
    data = data if is_real else data.real + data.imag  # has the variance of the complex noise
    stride = data[0].numel() // _MOST_SAMPLES | 1
    brightness = probes.brightness(data).flatten(1)[:, ::stride]
    darkest, brightest = brightness.aminmax(dim=1)
    levels = _place(brightness, darkest, brightest).long().clamp(0, _LEVELS - 1)

    def read(orders: tuple[int, int]) -> tuple[Tensor, Tensor]:
        squares = probes.differences(data, variances, orders).flatten(1)[:, ::stride]
        return probes.trimmed_variances(squares, levels, _LEVELS)

    by_level, sizes = read((4, 4))
    inside = data[0, :, 2:-2, 2:-2].numel() / stride
    informative = (sizes.sum(1) / max(inside, 1)).clamp(max=1)
    mean = ratio((by_level * sizes).sum(1), sizes.sum(1), math.inf)
    curve, rises = _fit_line(by_level / mean[:, None], sizes)
    rises &= (sizes.sum(1) > 1000) & is_real
    if rises.any():
        # Signal can mimic photon noise, but unlike noise it grows in gentler differences.
        gentler = torch.maximum(*((read(orders)[0] * sizes).sum(1) for orders in ((4, 1), (1, 4))))
        signal_share = (ratio(gentler, (by_level * sizes).sum(1)) - 1).clamp(min=0) / 2
        rises &= curve[:, 0] < _DARK_SHARE * (1 - signal_share)

    for orders in ((0, 2), (2, 0), (0, 1)):  # shorter ones fit between holes, and in tiny images
        count = sizes.sum(1, keepdim=True)
        if (count < _FEW).any():
            shorter, more = read(orders)
            better = (count < _FEW) & (more.sum(1, keepdim=True) > count)
            by_level, sizes = (
                torch.where(better, shorter, by_level),
                torch.where(better, more, sizes),
            )
    mean = ratio((by_level * sizes).sum(1), sizes.sum(1), math.inf)
    surely_below = by_level * (1 + 3 * (_SAMPLES_ALIKE / sizes).sqrt())
    quietest = surely_below.masked_fill(sizes < _FEW, math.inf).amin(1)
    variance = torch.where(rises, mean, torch.minimum(mean, quietest))
    # Only the root of the curve is weighted away: a picture's detail grows with brightness too.
    curve = curve.sqrt() * ratio((curve.sqrt() * sizes).sum(1, True), sizes.sum(1, True))
    return variance, informative, darkest, brightest, torch.where(rises[:, None], curve, 1)


def _fit_line(variances: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The straight line of photon and read noise, and whether it rises by more than chance."""
    level = torch.arange(_LEVELS, dtype=sizes.dtype, device=sizes.device)
    line = torch.ones_like(variances)
    for _ in range(3):
        w = (sizes / _SAMPLES_ALIKE).clamp(max=400) / line**2
        centre, mean = (ratio((w * x).sum(1, True), w.sum(1, True)) for x in (level, variances))
        spread = (w * (level - centre) ** 2).sum(1, True)
        slope = ratio((w * (level - centre) * variances).sum(1, True), spread)
        line = (mean + slope * (level - centre)).clamp(min=_LEAST_RELATIVE_VARIANCE)
    return line, (slope * spread.sqrt())[:, 0] > 4


def _place(brightness: Tensor, darkest: Tensor, brightest: Tensor) -> Tensor:
    """From 0 to the number of levels."""
    span = (brightest - darkest)[:, None]
    return (_LEVELS * ratio(brightness - darkest[:, None], span)).nan_to_num()
