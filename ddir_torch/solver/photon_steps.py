"""Richardson–Lucy with momentum, steered by a learned prior. The solver and its training share it.

The unknown is the root s of the light u, so u = s² is never negative, and a gradient step in s is
Richardson–Lucy's step. All that the prior sees is a ratio, so the data's units do not matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..denoisers.specimen import ADVICE, MEMORY, SpecimenPrior, SpecimenRefiner
from ..fidelity.photons import shortfall
from ..kernels.elementwise import Samples, Scalars, elementwise
from ..kernels.laplacian import laplacian
from ..kernels.padding import Margins, crop, pad
from ..operators.base import Map

_FAINT = 0.05  # of a sample's noise: light below it counts as none
_UNSEEN = 1e-3  # of the mean sensitivity
_RATIO_RANGE = (0.05, 4.0)  # of one step's factor on the light
_TRAIL_WEIGHT = 0.25  # of the newest stage
_CELL, _REGION = 8, 7  # pixels along a cell, and cells along a region
# What the prior has seen in training.
_RESPONSE_RANGE, _USUAL_RESPONSE, _ASPECT_RANGE = (0.01, 0.35), 0.111, (1, 4)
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

    def precision(self, light: Tensor) -> Tensor:
        """Each sample's inverse variance, if this light is expected there."""
        return self.trust / self.dark_variance.addcmul(self.gain, light.clamp(min=0))


class Scales(NamedTuple):
    """Fixed at the start. But for `reach`, they cover only the frame."""

    reach: Tensor  # 1 / Gᵀ(precision · light), which makes the step Richardson–Lucy's
    noise: Tensor  # of the samples that see each unknown
    glow: Tensor  # their mean light
    setting: Tensor  # (N, C, 2)
    response: Tensor  # the norm of the PSF, (N, C, 1, …)


class Iterate(NamedTuple):
    root: Tensor
    velocity: Tensor
    pull: Tensor  # the data's, at the last step
    trail: Tensor  # a running mean of the earlier stages' roots, within the frame
    pace: Tensor  # the prior's factor on the step: it stops the fit where only noise is left
    inertia: Tensor  # and on the momentum
    smoothing: Tensor  # the weight of the Laplacian within a plane
    axial_smoothing: Tensor
    memory: Tensor  # (N, C, MEMORY, …)


def start(
    prior: SpecimenPrior, camera: Camera, response: Tensor, aspect: float
) -> tuple[Iterate, Scales]:
    """For a PSF of sum 1 and norm `response`. `aspect` is a voxel's depth over its width."""
    axes = tuple(range(2, camera.light.ndim))

    def lifted(values: Tensor) -> Tensor:
        least = _UNSEEN * values.mean(axes, keepdim=True) + torch.finfo(values.dtype).tiny
        return values.clamp(min=0) + least

    dark = camera.precision(torch.zeros_like(camera.light))
    used = (dark > 0).to(dark.dtype)
    seen = lifted(camera.adjoint(used))
    faint = _FAINT * lifted(dark.mean(axes, keepdim=True)).rsqrt()
    image = (camera.adjoint(used * camera.light) / seen).clamp(min=0) + faint
    expected = torch.maximum(camera.blur(image), camera.light)
    precision = camera.precision(expected)
    reach = 1 / lifted(camera.adjoint(precision * expected))
    # What no sample sees gets the mean noise, or the prior would take it for very well known.
    noise = lifted(
        crop(lifted(camera.adjoint(used / lifted(precision).sqrt())) / seen, camera.margins)
    )
    width = (response.clamp(*_RESPONSE_RANGE) / _USUAL_RESPONSE).log()
    setting = torch.stack([width, torch.full_like(width, aspect).clamp(*_ASPECT_RANGE).log()], -1)
    glow = crop(image, camera.margins).contiguous()
    scales = Scales(reach, noise, glow, setting.flatten(2, -2)[:, :, 0], response)
    root, still = image.sqrt(), torch.zeros_like(image)
    memory = root.new_zeros(()).expand(*noise.shape[:2], MEMORY, *noise.shape[2:])
    first = Iterate(root, still, still, glow.sqrt(), still, still, still, still, memory)
    return advised(prior, camera, scales, first, 0), scales


def fitted(
    prior: SpecimenPrior,
    camera: Camera,
    scales: Scales,
    iterate: Iterate,
    expected: Tensor | None,
    stage: int,
) -> Iterate:
    """After a stage's data steps. `expected` is G(u), if known."""
    root, velocity = iterate.root, iterate.velocity
    light, noise = root.square(), (camera.gain, camera.dark_variance, camera.trust)
    for length, momentum in prior.data_steps(stage):
        expected = camera.blur(light) if expected is None else expected
        pull = camera.adjoint(shortfall(camera.light, expected, expected.detach(), *noise))
        axial_smoothing = iterate.axial_smoothing if prior.ndim == 3 else None
        diffusion = laplacian(root, iterate.smoothing, axial_smoothing)
        gates = iterate.pace, iterate.inertia, length.view(1), momentum.view(1)
        root, velocity, light = _moved(root, velocity, pull, scales.reach, diffusion, *gates)
        expected = None
    return iterate._replace(root=root.abs(), velocity=velocity * root.sign(), pull=pull)


def advised(
    prior: SpecimenPrior, camera: Camera, scales: Scales, iterate: Iterate, stages: int
) -> Iterate:
    """With the prior's correction after so many stages, and its advice for the next."""
    margins = camera.margins
    inner, level, features = _features(margins, scales, iterate)
    out = prior(_as_volumes(features), scales.setting.flatten(0, 1), stages).view(-1, *inner.shape)
    del features
    correction, *gates = _advice(level, *out[:ADVICE])
    pace, inertia, smoothing, axial_smoothing = (pad(gate, margins, "replicate") for gate in gates)
    return Iterate(
        iterate.root + pad(correction, margins, "zeros"),
        iterate.velocity,
        iterate.pull,
        iterate.trail.lerp(inner, _TRAIL_WEIGHT),
        pace,
        inertia,
        smoothing,
        axial_smoothing,
        out[ADVICE:].clamp(-3, 3).movedim(0, 2),
    )


def refined(
    refiner: SpecimenRefiner, margins: Margins, scales: Scales, iterate: Iterate, stages: int
) -> Iterate:
    """What takes the place of `advised` in the last stage."""
    correction = refiner(clues(margins, scales, iterate, stages)).view(scales.noise.shape)
    return iterate._replace(root=iterate.root + pad(correction, margins, "zeros"))


def clues(margins: Margins, scales: Scales, iterate: Iterate, stages: int) -> list[Tensor]:
    """What the refiner sees, all in the units of the root."""
    inner, level, features = _features(margins, scales, iterate)
    unit = level.sqrt()
    setting = scales.setting.view(*inner.shape[:2], 2, *[1] * (inner.ndim - 2)).unbind(2)
    ratios: list[Tensor | float] = [*features, *setting, math.log(stages / _USUAL_STAGES)]
    return _as_volumes([unit, 3 * (inner - iterate.trail), *(unit * ratio for ratio in ratios)])


@elementwise
def _moved(
    root: Samples,
    velocity: Samples,
    pull: Samples,
    reach: Samples,
    diffusion: Samples,
    pace: Samples,
    inertia: Samples,
    length: Scalars,
    momentum: Scalars,
) -> tuple[Samples, Samples, Samples]:
    factor = (pull * reach + 1).clamp(*_RATIO_RANGE).sqrt()
    velocity = momentum * inertia * velocity + length * pace * (factor - 1) * root + diffusion
    root = root + velocity
    return root, velocity, root * root


def _features(
    margins: Margins, scales: Scales, iterate: Iterate
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Within the frame: the root, the light's local mean, and the ratios that the prior sees."""
    inner = crop(iterate.root, margins).contiguous()
    level = _local_mean(inner.square()).add_(scales.noise, alpha=_FAINT)
    moving, pulled = crop(iterate.velocity, margins), crop(iterate.pull, margins) / scales.response
    ratios = _ratios(inner, moving, pulled, level, scales.noise, scales.glow)
    return inner, level, [*ratios, *_character(inner, level, scales), *iterate.memory.unbind(2)]


def _as_volumes(images: list[Tensor]) -> list[Tensor]:
    """One for each channel, (N·C, depth, H, W)."""
    return [x.flatten(0, 1) if x.ndim == 5 else x.flatten(0, 1)[:, None] for x in images]


@elementwise
def _ratios(
    root: Samples, velocity: Samples, pull: Samples, level: Samples, noise: Samples, glow: Samples
) -> tuple[Samples, Samples, Samples, Samples, Samples]:
    unit, significance = level.sqrt(), pull * noise
    return (
        2 * root / unit - 1.5,
        4 * velocity / (unit + velocity.abs()),
        3 * significance / (1 + significance.abs()),
        0.5 * (level / noise).log(),
        0.5 * (level / (glow + _FAINT * noise)).log(),
    )


@elementwise
def _advice(
    level: Samples,
    correction: Samples,
    pace: Samples,
    inertia: Samples,
    smoothing: Samples,
    axial_smoothing: Samples,
) -> tuple[Samples, Samples, Samples, Samples, Samples]:
    """The network's outputs, brought into the ranges in which the steps are stable."""
    return (
        0.2 * level.sqrt() * correction,
        1.5 * _sigmoid(pace + 0.7),
        1.1 * _sigmoid(inertia + 2),
        0.12 * _sigmoid(2 * smoothing - 4),
        0.12 * _sigmoid(2 * axial_smoothing - 4),
    )


def _sigmoid(values: Tensor) -> Tensor:
    return 1 / (1 + (-values).clamp(max=30).exp())


def _character(root: Tensor, level: Tensor, scales: Scales) -> tuple[Tensor, ...]:
    """How peaked, concentrated and rough the light is in a wide region, through all its planes.

    Up close, a bundle of filaments looks like a soft body. The region's other objects tell which.
    """
    energies = _energies(root, laplacian(root, None, None), level, scales.glow, scales.noise)
    planes = torch.stack([x if x.ndim == 4 else x.mean(2) for x in energies], 2).flatten(0, 1)
    cells = functional.avg_pool2d(planes, _CELL, ceil_mode=True)
    cells = functional.pad(cells, [_REGION // 2] * 4, "replicate")
    logs = (functional.avg_pool2d(cells, _REGION, 1) + _FAINT**2).log()
    sharp, soft, blurred, total, ripple = logs.unbind(1)
    ratios = 2 * (sharp - soft) - 1, 2 * (soft - blurred) - 1, 0.7 * (ripple - total) + 1.5
    maps = functional.interpolate(torch.stack(ratios, 1), root.shape[-2:], mode="bilinear")
    shape = (*root.shape[:2], *[1] * (root.ndim - 4), *root.shape[-2:])
    return tuple(values.reshape(shape).expand(root.shape) for values in maps.unbind(1))


@elementwise
def _energies(
    root: Samples, curvature: Samples, level: Samples, glow: Samples, noise: Samples
) -> tuple[Samples, Samples, Samples, Samples, Samples]:
    light, level, glow = root * root / noise, level / noise, glow / noise
    return light * light, level * level, glow * glow, light, curvature * curvature / noise


def _local_mean(images: Tensor) -> Tensor:
    """Over 5×5 pixels, and 3 planes."""
    sides = (5, 5, 3)[: images.ndim - 2]
    total = functional.pad(images, [side // 2 for side in sides for _ in "ab"], "replicate")
    for axis, side in enumerate(sides, 1):
        shifted = [total.narrow(-axis, shift, images.shape[-axis]) for shift in range(side)]
        total = sum(shifted[1:], shifted[0]) / side
    return total
