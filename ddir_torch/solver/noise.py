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

_LEAST_RELATIVE_NOISE = 2e-5  # exact data still has the rounding of float32 arithmetic
_LEVELS = 8
_MOST_SAMPLES = 2**17  # of a problem's differences; more would not sharpen the estimate
_LEAST_RELATIVE_VARIANCE = 0.05  # so no weight exceeds 20
_LEAST_VARIANCE_RATIO = 1.6  # between bright and dark; weighting for less gains nothing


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
    if transfer_power is not None:  # the spectrum spreads the noise over flat areas that have none
        reading = reading / informative if weights is None else reading + math.inf
    variance = torch.minimum(reading, local)
    # Where signal swamps the differences, their trend with brightness is not the noise's.
    curve = torch.where(local[:, None] < 1.5 * variance[:, None], curve, 1)

    least = _LEAST_RELATIVE_NOISE**2 * flat.abs().square().mean((1, 2, 3))
    variance = torch.maximum(variance.nan_to_num(posinf=0), least)
    scale = torch.where(scale.isfinite(), scale, math.nan)
    return NoiseModel(
        (variance.sqrt() * scale).view(batch), darkest * scale, brightest * scale, curve
    )


def saturated(data: Tensor) -> Tensor | None:
    """The samples that pile up at their problem's largest value, or None if none do."""
    if data.is_complex():
        return None
    values = data.detach().flatten(1)
    top = values.amax(1, keepdim=True)
    at_top = values == top
    count = at_top.sum(1, keepdim=True)
    if not (count > 4).any():
        return None
    below = values.masked_fill(at_top, -math.inf)
    runners_up = (below == below.amax(1, keepdim=True)).sum(1, keepdim=True)
    piled = (count > 4 * runners_up) & (top > 0)
    return (at_top & piled).view(data.shape) if piled.any() else None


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
    variances = variances.masked_fill(is_blind & (data == 0), math.inf)
    if data.is_complex() and isinstance(bound, LinearOperator):
        reading = probes.from_unexplained(bound, bound.adjoint, data, variances.isfinite())
    return reading, variances


def _probe_differences(data: Tensor, variances: Tensor) -> tuple[Tensor, ...]:
    """The variance, the share of samples that show it, and its curve with the curve's range."""
    if data.is_complex():
        data = data.real + data.imag  # has the variance of the complex noise
    squares = probes.differences(data, variances, (4, 4)).flatten(1)
    informative = (squares > 0).sum(1) / max(
        data.shape[1] * (data.shape[2] - 4) * (data.shape[3] - 4), 1
    )
    for orders in ((0, 2), (2, 0), (0, 1)):  # shorter ones fit between holes, and in tiny images
        too_few = (squares > 0).sum(1, keepdim=True) < 200
        if too_few.any():
            shorter = probes.differences(data, variances, orders).flatten(1)
            better = too_few & (
                (shorter > 0).sum(1, keepdim=True) > (squares > 0).sum(1, keepdim=True)
            )
            squares = torch.where(better, shorter, squares)
    stride = squares.shape[1] // _MOST_SAMPLES | 1
    squares, brightness = squares[:, ::stride], probes.brightness(data).flatten(1)[:, ::stride]
    darkest, brightest = brightness.aminmax(dim=1)
    levels = _place(brightness, darkest, brightest).long().clamp(0, _LEVELS - 1)
    by_level, sizes = probes.trimmed_variances(squares, levels, _LEVELS)
    variance = ratio((by_level * sizes).sum(1), sizes.sum(1), math.inf)
    return variance, informative, darkest, brightest, _curve(by_level / variance[:, None], sizes)


def _curve(variances: Tensor, sizes: Tensor) -> Tensor:
    """The straight line of photon and read noise, or all ones where its slope may be chance."""
    level = torch.arange(_LEVELS, dtype=sizes.dtype, device=sizes.device)
    line = torch.ones_like(variances)
    for _ in range(3):
        # Neighbouring differences are alike, so it takes some 25 to count as one sample.
        w = (sizes / 25).clamp(max=400) / line**2
        centre, mean = (ratio((w * x).sum(1, True), w.sum(1, True)) for x in (level, variances))
        spread = (w * (level - centre) ** 2).sum(1, True)
        slope = ratio((w * (level - centre) * variances).sum(1, True), spread)
        line = (mean + slope * (level - centre)).clamp(min=_LEAST_RELATIVE_VARIANCE)
    is_real = (slope * spread.sqrt() > 4) & (line[:, -1:] > _LEAST_VARIANCE_RATIO * line[:, :1])
    return torch.where(is_real, line, 1)


def _place(brightness: Tensor, darkest: Tensor, brightest: Tensor) -> Tensor:
    """From 0 to the number of levels."""
    span = (brightest - darkest)[:, None]
    return (_LEVELS * ratio(brightness - darkest[:, None], span)).nan_to_num()
