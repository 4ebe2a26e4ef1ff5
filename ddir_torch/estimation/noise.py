"""Estimate the noise from the data and the operator."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..checks import check_images
from ..kernels.precision import full_precision
from ..kernels.vectors import each, ratio
from ..operators.base import Map, Operator, as_operator
from ..operators.selection import Selection, as_batch
from . import noise_probes as probes
from .clipping import saturated
from .noise_differences import LEVELS, Differences, brightness, place, read_differences

_LEAST_RELATIVE_NOISE = 2e-5  # exact data still has the rounding of float32 arithmetic
_FEW_IGNORED = 1e-3  # of the samples
_MOST_EXCESS = 1.7  # of the differences' reading over the variance, while they still show noise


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
        shades = brightness(as_batch(data.detach()).to(self.darkest)).flatten(1)
        level = (place(shades, self.darkest, self.brightest) - 0.5).clamp(0, LEVELS - 1)
        index = level.long().clamp(max=LEVELS - 2)
        curve = self.relative_variance.expand(len(level), -1)
        variance = torch.lerp(curve.gather(1, index), curve.gather(1, index + 1), level - index)
        return variance.reciprocal().view(data.shape).to(data.device)


def estimate_noise(operator: Map, data: Tensor) -> Tensor:
    """Each problem's root-mean-square noise in a sample; NaN for data with NaN."""
    model = as_operator(operator)
    check_images("data", data, allow_complex=True, spatial_ndim=model.spatial_ndim)
    return fit_noise(model, data).std


@torch.no_grad()
def fit_noise(operator: Map, data: Tensor, weights: Tensor | None = None) -> NoiseModel:
    """`read_noise` for any operator, and data of any rank."""
    model = as_operator(operator)
    ndim, guess = model.spatial_ndim, None
    everything = Selection.all_of(data, ndim)
    data = data.to(torch.promote_types(data.dtype, torch.float32))
    with full_precision(data.device):
        if model.is_linear or any(model.children()):  # a bare callable's images are unknown
            guess = as_batch(model.initial_guess(data), ndim)
            model = model.bind(guess, everything)
        weights = None if weights is None else as_batch(weights, ndim)
        noise = read_noise(model, as_batch(data, ndim), weights, guess)
    return replace(noise, std=noise.std.view(everything.batch))


@torch.no_grad()
def read_noise(
    operator: Operator, data: Tensor, weights: Tensor | None, guess: Tensor | None
) -> NoiseModel:
    """For a flat batch and a bound operator. Images like `guess` let more probes be used.

    Every probe reads the noise and some signal, so the lowest reading is the best. A volume's
    planes are read as its channels.
    """
    scale = data.abs().flatten(1).amax(1)
    scaled = torch.where(each(scale.isfinite() & (scale > 0), data), data / each(scale, data), 0)
    flat = scaled.flatten(1, -3)
    variances = torch.ones_like(flat.real) if weights is None else 1 / weights.flatten(1, -3)
    if (clipped := saturated(flat)) is not None:
        variances = variances.masked_fill(clipped, math.inf)

    grid = probes.spectrum_grid(flat)
    transfer_power = operator.transfer_power(data, grid)
    if transfer_power is None:
        blind, variances = _probe_model(operator, scaled, variances, guess)
        local = read_differences(_real_valued(flat), variances)
        variance = _without_spectrum(flat, variances, local, blind, operator.is_linear)
    else:
        local = read_differences(_real_valued(flat), variances)
        # The spectrum averages in flat areas that have no noise, and the rims of ignored samples.
        spectral = ratio(probes.from_spectrum(flat, transfer_power, grid), local.share, math.inf)
        is_ignored = variances.isinf().flatten(1)
        has_rims = is_ignored.count_nonzero(1) > _FEW_IGNORED * is_ignored.shape[1]
        variance = torch.minimum(spectral, torch.where(has_rims, local.mean, 1.25 * local.mean))
        if weights is not None:  # it cannot allow for weights other than 0 and 1
            is_even = ((variances == 1).flatten(1) | is_ignored).all(1)
            variance = torch.where(is_even, variance, local.mean)
    # Where signal swamps the differences, their rise with brightness is not the noise's.
    is_photon = local.rises & (local.mean < _MOST_EXCESS * variance) & (not data.is_complex())
    curve = torch.where(is_photon[:, None], local.curve, 1)

    least = _LEAST_RELATIVE_NOISE**2 * flat.abs().square().mean((1, 2, 3))
    variance = torch.maximum(variance.nan_to_num(posinf=0), least)
    scale = torch.where(scale.isfinite(), scale, math.nan)
    return NoiseModel(
        variance.sqrt() * scale, local.darkest * scale, local.brightest * scale, curve
    )


def _without_spectrum(
    data: Tensor, variances: Tensor, local: Differences, blind: Tensor, is_linear: bool
) -> Tensor:
    """White noise shows best where the data is quietest; photon noise must be averaged."""
    angular, is_confirmed = probes.from_angular_change(_real_valued(data), variances)
    # The pixel grid leaves its own ripple in a sinogram, of which a little reaches that probe.
    most_ripple = torch.where(local.is_white | is_linear, 3, 1.5)  # squaring lets more through
    is_confirmed &= (angular < 1.3 * local.mean) & (local.mean < most_ripple * angular)
    angular = torch.maximum(angular - local.mean.nan_to_num(posinf=0) / 25, angular / 2)
    average = torch.minimum(local.mean, angular)
    quietest = torch.minimum(blind, local.quietest)
    looks_like_photons = local.rises & local.is_white & (local.mean < _MOST_EXCESS * average)
    is_uneven = (is_confirmed | looks_like_photons) & (quietest < average / 1.5)
    is_uneven &= (variances.isinf().float().mean((1, 2, 3)) < 0.15) & (not data.is_complex())
    variance = torch.where(is_uneven, average, torch.minimum(quietest, local.mean))
    variance = torch.where(variance > 1.5 * angular, angular, variance)
    return torch.minimum(variance, probes.from_flat_areas(data, variances.isfinite()))


def _real_valued(data: Tensor) -> Tensor:
    """With the same variance of the noise."""
    return data.real + data.imag if data.is_complex() else data


def _probe_model(
    operator: Operator, data: Tensor, variances: Tensor, images: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Read the noise where the model sees nothing, and ignore the samples it always sets to 0."""
    reading = data.real.new_full((len(data),), math.inf)
    if images is None:
        return reading, variances
    generator = torch.Generator().manual_seed(0)
    scene = torch.rand(images.shape[1:], dtype=images.dtype, generator=generator).to(data.device)
    is_blind = operator((scene + 1).expand(images.shape)) == 0
    pure = (data * is_blind).abs().square().flatten(1)
    count = pure.count_nonzero(1)
    reading = torch.where(count > 500, pure.sum(1) / count, reading)
    # A few rays that miss the image carry on their neighbours' course; holes in a picture do not.
    are_holes = each(is_blind.flatten(1).float().mean(1) > 0.15, data)
    variances = variances.masked_fill(
        (is_blind & (are_holes | (data == 0))).flatten(1, -3), math.inf
    )
    if data.is_complex() and operator.is_linear:
        reading = probes.from_unexplained(
            *operator.linearize(images), data, ~is_blind | (data != 0)
        )
    return reading, variances
