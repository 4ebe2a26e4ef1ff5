"""Richardson–Lucy with momentum, steered by a learned prior. The solver and its training share it.

The unknown is the root s of the light u, so u = s² is never negative, and a gradient step in s is
Richardson–Lucy's step. All that the prior sees is a ratio, so the data's units do not matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..denoisers.specimen import CONTROLS, MEMORY, SpecimenPrior, SpecimenRefiner
from ..fidelity.photons import shortfall
from ..kernels.correlation import Correlation
from ..kernels.elementwise import Samples, Scalars, elementwise
from ..kernels.laplacian import laplacian
from ..kernels.padding import Margins, crop, pad
from ..operators.base import Map

_FAINT = 0.05  # of a sample's noise: light below it counts as none
_UNSEEN = 1e-3  # of the mean sensitivity
_RATIO_RANGE = (0.05, 4.0)  # of one step's factor on the light
_AVERAGE_WEIGHT = 0.25  # of the newest stage
_CELL, _REGION = 8, 7  # pixels along a cell, and cells along a region
# What the prior has seen in training.
_PSF_NORM_RANGE, _USUAL_PSF_NORM, _ASPECT_RANGE = (0.01, 0.35), 0.111, (1, 4)
_USUAL_STAGES = 8


class Camera(NamedTuple):
    """What is known of the measurement. Tensors are (N, C, [D,] H, W)."""

    blur: Map
    adjoint: Map
    light: Tensor  # the data above its background
    gain: Tensor
    dark_variance: Tensor
    trust: Tensor  # 1, or less for a sample that is doubted for another reason than its photons
    margins: Margins  # of the unknowns around the frame
    psf_sum: Tensor  # `blur` and `adjoint` hold this factor, which the light does not

    def predict(self, light: Tensor) -> Tensor:
        return self.blur(light) / self.psf_sum

    def back_project(self, values: Tensor) -> Tensor:
        return self.adjoint(values / self.psf_sum)

    def precision(self, light: Tensor) -> Tensor:
        """Each sample's inverse variance, if this light is expected there."""
        return self.trust / self.dark_variance.addcmul(self.gain, light.clamp(min=0))


class Scales(NamedTuple):
    """Fixed at the start. But for `preconditioner`, they cover only the frame."""

    preconditioner: Tensor  # 1 / Gᵀ(precision · light), which makes the step Richardson–Lucy's
    noise: Tensor  # of the samples that see each unknown
    blurred: Tensor  # their mean light
    setting: Tensor  # (N, C, 2)
    psf_norm: Tensor  # the norm of the PSF, (N, C, 1, …)


class Iterate(NamedTuple):
    root: Tensor
    velocity: Tensor
    gradient: Tensor  # the data's, at the last step
    average: Tensor  # a running mean of the earlier stages' roots, within the frame
    step_factor: Tensor  # the prior's factor on the step: it stops the fit where only noise is left
    momentum_factor: Tensor  # and on the momentum
    smoothing: Tensor  # the weight of the Laplacian within a plane
    axial_smoothing: Tensor
    memory: Tensor  # (N, C, MEMORY, …)


def start(
    prior: SpecimenPrior, camera: Camera, psf_norm: Tensor, aspect: float
) -> tuple[Iterate, Scales]:
    """`psf_norm` is over the PSF's sum, and `aspect` a voxel's depth over its width."""
    axes = tuple(range(2, camera.light.ndim))

    def lifted(values: Tensor) -> Tensor:
        least = _UNSEEN * values.mean(axes, keepdim=True) + torch.finfo(values.dtype).tiny
        return values.clamp(min=0) + least

    dark = camera.precision(torch.zeros_like(camera.light))
    used = (dark > 0).to(dark.dtype)
    seen = lifted(camera.back_project(used))
    faint = _FAINT * lifted(dark.mean(axes, keepdim=True)).rsqrt()
    image = (camera.back_project(used * camera.light) / seen).clamp(min=0) + faint
    expected = torch.maximum(camera.predict(image), camera.light)
    precision = camera.precision(expected)
    preconditioner = 1 / lifted(camera.back_project(precision * expected))
    # What no sample sees gets the mean noise, or the prior would take it for very well known.
    noise = lifted(
        crop(lifted(camera.back_project(used / lifted(precision).sqrt())) / seen, camera.margins)
    )
    width = (psf_norm.clamp(*_PSF_NORM_RANGE) / _USUAL_PSF_NORM).log()
    setting = torch.stack([width, torch.full_like(width, aspect).clamp(*_ASPECT_RANGE).log()], -1)
    blurred = crop(image, camera.margins).contiguous()
    scales = Scales(preconditioner, noise, blurred, setting.flatten(2, -2)[:, :, 0], psf_norm)
    root, still = image.sqrt(), torch.zeros_like(image)
    memory = root.new_zeros(()).expand(*noise.shape[:2], MEMORY, *noise.shape[2:])
    first = Iterate(root, still, still, blurred.sqrt(), still, still, still, still, memory)
    return regularized(prior, camera, scales, first, 0), scales


def fitted(
    prior: SpecimenPrior,
    camera: Camera,
    scales: Scales,
    iterate: Iterate,
    expected: Tensor | None,
    stage: int,
) -> Iterate:
    """After a stage's data steps. `expected` is `camera.blur` of the light, if known."""
    root, velocity, total = iterate.root, iterate.velocity, camera.psf_sum
    # In the blur's own units, so that no step has to divide by the PSF's sum.
    measured = total * camera.light
    noise = total * camera.gain, total**2 * camera.dark_variance, camera.trust
    light = root.square() if expected is None else None
    axial_smoothing = iterate.axial_smoothing if prior.ndim == 3 else None
    for length, momentum in prior.data_steps(stage):
        expected = expected if light is None else camera.blur(light)
        assert expected is not None
        gradient = camera.adjoint(shortfall(measured, expected, expected.detach(), *noise))
        diffusion = laplacian(root, iterate.smoothing, axial_smoothing)
        factors = iterate.step_factor, iterate.momentum_factor, length.view(1), momentum.view(1)
        root, velocity, light = _moved(
            root, velocity, gradient, scales.preconditioner, diffusion, *factors
        )
    root, velocity = _made_positive(root, velocity)
    return iterate._replace(root=root, velocity=velocity, gradient=gradient)


def regularized(
    prior: SpecimenPrior, camera: Camera, scales: Scales, iterate: Iterate, stages: int
) -> Iterate:
    """With the prior's correction after so many stages, and its controls for the next."""
    margins = camera.margins
    inner, level, features = _features(margins, scales, iterate)
    out = prior(_as_volumes(features), scales.setting.flatten(0, 1), stages).view(-1, *inner.shape)
    del features
    correction, *gates = _controls(level, *out[:CONTROLS])
    step_factor, momentum_factor, smoothing, axial_smoothing = (
        pad(gate, margins, "replicate") for gate in gates
    )
    return Iterate(
        iterate.root + pad(correction, margins, "zeros"),
        iterate.velocity,
        iterate.gradient,
        iterate.average.lerp(inner, _AVERAGE_WEIGHT),
        step_factor,
        momentum_factor,
        smoothing,
        axial_smoothing,
        out[CONTROLS:].clamp(-3, 3).movedim(0, 2),
    )


def refined(
    refiner: SpecimenRefiner, margins: Margins, scales: Scales, iterate: Iterate, stages: int
) -> Iterate:
    """What takes the place of `regularized` in the last stage."""
    correction = refiner(refiner_inputs(margins, scales, iterate, stages)).view(scales.noise.shape)
    return iterate._replace(root=iterate.root + pad(correction, margins, "zeros"))


def refiner_inputs(margins: Margins, scales: Scales, iterate: Iterate, stages: int) -> list[Tensor]:
    """What the refiner sees, all in the units of the root."""
    inner, level, features = _features(margins, scales, iterate)
    unit = level.sqrt()
    setting = scales.setting.view(*inner.shape[:2], 2, *[1] * (inner.ndim - 2)).unbind(2)
    ratios: list[Tensor | float] = [*features, *setting, math.log(stages / _USUAL_STAGES)]
    return _as_volumes([unit, 3 * (inner - iterate.average), *(unit * ratio for ratio in ratios)])


@elementwise
def _moved(
    root: Samples,
    velocity: Samples,
    gradient: Samples,
    preconditioner: Samples,
    diffusion: Samples,
    step_factor: Samples,
    momentum_factor: Samples,
    length: Scalars,
    momentum: Scalars,
) -> tuple[Samples, Samples, Samples]:
    factor = (gradient * preconditioner + 1).clamp(*_RATIO_RANGE).sqrt()
    velocity = (
        momentum * momentum_factor * velocity
        + length * step_factor * (factor - 1) * root
        + diffusion
    )
    root = root + velocity
    return root, velocity, root * root


@elementwise
def _made_positive(root: Samples, velocity: Samples) -> tuple[Samples, Samples]:
    return root.abs(), torch.where(root < 0, -velocity, velocity * (root > 0))


def _features(
    margins: Margins, scales: Scales, iterate: Iterate
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Within the frame: the root, the light's local mean, and the ratios that the prior sees."""
    inner = crop(iterate.root, margins).contiguous()
    mean = _local_mean(inner.square())
    velocity, gradient = crop(iterate.velocity, margins), crop(iterate.gradient, margins)
    level, *ratios = _ratios(
        inner, velocity, gradient, scales.psf_norm, mean, scales.noise, scales.blurred
    )
    return inner, level, [*ratios, *_texture(inner, level, scales), *iterate.memory.unbind(2)]


def _as_volumes(images: list[Tensor]) -> list[Tensor]:
    """One for each channel, (N·C, depth, H, W)."""
    return [x.flatten(0, 1) if x.ndim == 5 else x.flatten(0, 1)[:, None] for x in images]


@elementwise
def _ratios(
    root: Samples,
    velocity: Samples,
    gradient: Samples,
    psf_norm: Samples,
    local_mean: Samples,
    noise: Samples,
    blurred: Samples,
) -> tuple[Samples, Samples, Samples, Samples, Samples, Samples]:
    """The level, and then the ratios."""
    level = local_mean + _FAINT * noise
    unit, significance = level.sqrt(), gradient / psf_norm * noise
    return (
        level,
        2 * root / unit - 1.5,
        4 * velocity / (unit + velocity.abs()),
        3 * significance / (1 + significance.abs()),
        0.5 * (level / noise).log(),
        0.5 * (level / (blurred + _FAINT * noise)).log(),
    )


@elementwise
def _controls(
    level: Samples,
    correction: Samples,
    step_factor: Samples,
    momentum_factor: Samples,
    smoothing: Samples,
    axial_smoothing: Samples,
) -> tuple[Samples, Samples, Samples, Samples, Samples]:
    """The network's outputs, brought into the ranges in which the steps are stable."""
    return (
        0.2 * level.sqrt() * correction,
        1.5 * _sigmoid(step_factor + 0.7),
        1.1 * _sigmoid(momentum_factor + 2),
        0.12 * _sigmoid(2 * smoothing - 4),
        0.12 * _sigmoid(2 * axial_smoothing - 4),
    )


def _sigmoid(values: Tensor) -> Tensor:
    return 1 / (1 + (-values).clamp(max=30).exp())


def _texture(root: Tensor, level: Tensor, scales: Scales) -> tuple[Tensor, ...]:
    """How peaked, concentrated and rough the light is in a wide region, through all its planes.

    Up close, a bundle of filaments looks like a soft body. The region's other objects tell which.
    """
    energies = _energies(root, laplacian(root, None, None), level, scales.blurred, scales.noise)
    planes = torch.stack(energies)
    planes = (planes if root.ndim == 4 else planes.mean(3)).flatten(1, 2)
    cells = pad(
        functional.avg_pool2d(planes, _CELL, ceil_mode=True), (_REGION // 2,) * 4, "replicate"
    )
    ratios = _energy_ratios(*functional.avg_pool2d(cells, _REGION, 1))
    maps = functional.interpolate(torch.stack(ratios), root.shape[-2:], mode="bilinear")
    shape = (*root.shape[:2], *[1] * (root.ndim - 4), *root.shape[-2:])
    return tuple(values.reshape(shape).expand(root.shape) for values in maps)


@elementwise
def _energy_ratios(
    sharp: Samples, soft: Samples, wide: Samples, total: Samples, ripple: Samples
) -> tuple[Samples, Samples, Samples]:
    sharp, soft, wide, total, ripple = (
        (x + _FAINT**2).log() for x in (sharp, soft, wide, total, ripple)
    )
    return 2 * (sharp - soft) - 1, 2 * (soft - wide) - 1, 0.7 * (ripple - total) + 1.5


@elementwise
def _energies(
    root: Samples, curvature: Samples, level: Samples, blurred: Samples, noise: Samples
) -> tuple[Samples, Samples, Samples, Samples, Samples]:
    light, level, blurred = root * root / noise, level / noise, blurred / noise
    return light * light, level * level, blurred * blurred, light, curvature * curvature / noise


def _local_mean(images: Tensor) -> Tensor:
    """Over 5×5 pixels, and 3 planes."""
    fifths = images.new_full((1, 1, 5), 1 / 5)
    mean = Correlation((fifths, fifths), (2, 2, 2, 2), "replicate")(images.flatten(1, -3))
    if images.ndim == 5:
        along_z = Correlation((images.new_full((1, 1, 3, 1), 1 / 3),), (1, 1, 0, 0), "replicate")
        mean = along_z(mean.view(*images.shape[:3], -1))
    return mean.view(images.shape)
