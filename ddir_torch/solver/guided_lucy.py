"""The default method's form for specimens that are limited by their photons."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..denoisers.specimen import MOST_STAGES, SpecimenPrior, specimen_prior, specimen_refiner
from ..fidelity.base import Estimate
from ..kernels.elementwise import Counts, Flags, Samples, Scalars, Sums, elementwise
from ..kernels.vectors import ratio
from ..operators.base import Operator
from . import photon_steps
from .method import Method, State
from .photon_steps import Camera, Iterate, Scales
from .problem import Problem
from .result import RUNNING, Status

_TAU = 1.3  # as in the default method
_SHARPNESS_BASE = 3.0  # the factor on the precision, for one unit of sharpness
_USUAL_ASPECT = 2.0  # of a voxel whose size is not given
_MOST_NEGATIVE = 0.1  # of a PSF's sum; a measured PSF's noise stays below it
_FLUX_RANGE = (0.8, 1.25)  # of the result's correction


def is_light_only(blur: Operator) -> Tensor:
    """Whose PSF has so little that is negative that these steps suit it, (N or 1,)."""
    psf = blur.bound_psf()
    assert psf is not None
    taps = psf.flatten(2)
    return (-taps.clamp(max=0).sum(2) < _MOST_NEGATIVE * taps.sum(2)).all(1)


@dataclass(frozen=True)
class GuidedLucy(Method):
    """Richardson–Lucy with momentum, whose steps and smoothing a learned prior sets at each pixel.

    An update is one of its `stages`. The prior was trained on 12, and bright, fine specimens gain
    from more. The last one ends with the refiner. A problem has converged if then √misfit ≤ 1.3δ.
    """

    sharpness: float = 0.0
    stages: int = MOST_STAGES

    max_iterations: ClassVar[int] = MOST_STAGES
    _steps_between_gpu_polls: ClassVar[int] = MOST_STAGES

    def init(self, problem: Problem, image: Tensor) -> State:
        measurement, psf = problem.measurement, problem.operator.bound_psf()
        assert psf is not None
        trust = measurement.weights
        camera, axes = (
            self._camera(problem, image, measurement.data, trust),
            tuple(range(2, psf.ndim)),
        )
        psf_norm = psf.square().sum(axes, keepdim=True).sqrt() / psf.sum(axes, keepdim=True)
        psf_norm = psf_norm.detach().expand(*image.shape[:2], *psf_norm.shape[2:])
        size = problem.operator.voxel_size
        aspect = 1 if psf.ndim == 4 else 2 * size[0] / sum(size[1:]) if size else _USUAL_ASPECT
        assert measurement.photons is not None
        light = problem.operator.crop_margins(image)
        first = camera._replace(light=light - measurement.photons.background)
        iterate, scales = photon_steps.start(_prior(image), first, psf_norm, aspect)
        return self._state(problem, camera, iterate, scales, is_done=False)

    def step(self, problem: Problem, state: State, k: int) -> State:
        stages = self.stages
        if k >= stages:
            return state
        _, expected, data, trust, *rest = state.memory
        count = len(Iterate._fields)
        iterate, scales = Iterate(*rest[:count]), Scales(*rest[count:])
        camera = self._camera(problem, state.image, data, trust)
        prior = _prior(expected)
        iterate = photon_steps.fitted(prior, camera, scales, iterate, expected, k)
        if k + 1 < stages:
            iterate = photon_steps.regularized(prior, camera, scales, iterate, k + 1)
        else:
            refiner = specimen_refiner(prior.ndim, expected.device, expected.dtype)
            iterate = photon_steps.refined(refiner, camera.margins, scales, iterate, stages)
        return self._state(problem, camera, iterate, scales, is_done=k + 1 == stages)

    def status(self, problem: Problem, state: State) -> Tensor:
        is_explained = problem.is_explained(state.misfit, _TAU * 2 ** max(-self.sharpness, 0))
        return _verdict(problem.delta, state.memory[0], is_explained)

    def _camera(
        self, problem: Problem, image: Tensor, data: Tensor, trust: Tensor | None
    ) -> Camera:
        """`trust` holds the weights of all terms but the photons'."""
        operator, line = problem.operator, problem.measurement.photons
        assert line is not None
        blur, adjoint = operator.linearize(image)
        total, boost = _psf_sum(operator), _SHARPNESS_BASE**self.sharpness
        excess = [wide - side for wide, side in zip(image.shape[2:], data.shape[2:], strict=True)]
        return Camera(
            blur,
            adjoint,
            data - line.background,
            line.gain / boost,
            line.dark_variance / boost,
            torch.ones_like(total) if trust is None else trust,
            tuple(n for extra in excess for n in (extra // 2, extra - extra // 2)),
            total,
        )

    def _state(
        self, problem: Problem, camera: Camera, iterate: Iterate, scales: Scales, *, is_done: bool
    ) -> State:
        measurement, line = problem.measurement, problem.measurement.photons
        assert line is not None
        light = iterate.root.square()
        expected = camera.blur(light)
        factor = _flux_factor(camera, expected)
        image = (line.background / camera.psf_sum).addcmul(factor, light)
        estimate = Estimate(
            problem.operator, image if problem.bounds is None else image.clamp(*problem.bounds)
        )
        if problem.bounds is None:
            vars(estimate)["predicted"] = line.background.addcmul(factor, expected)
        now = problem.fidelity.reweight(measurement, estimate)
        assert now.weights is not None
        trust = _trust(now.weights, line.variance(estimate.predicted.detach()), problem.noise_std)
        zeros, nothing = torch.zeros_like(problem.delta), image.new_empty(len(image), 0)
        memory = (
            torch.full_like(zeros, is_done, dtype=torch.bool),
            expected,
            now.data,
            trust,
            *iterate,
            *scales,
        )
        misfit = now.misfit(estimate.predicted)
        return State(estimate.image, nothing, misfit, zeros, zeros, nothing, memory)


@elementwise
def _verdict(delta: Scalars, is_done: Flags, is_explained: Flags) -> Counts:
    stalled = torch.full_like(delta, int(Status.STALLED))
    return stalled.masked_fill(is_explained, int(Status.NOISE_LEVEL_REACHED)).where(
        is_done, RUNNING
    )


@elementwise
def _trust(weights: Samples, variance: Samples, noise_std: Scalars) -> Samples:
    return weights * variance / noise_std**2


def _flux_factor(camera: Camera, expected: Tensor) -> Tensor:
    """What makes the `expected` light add up to the measured light."""
    channels = (x.expand_as(expected).flatten(0, 1) for x in (camera.light, expected, camera.trust))
    shape = *expected.shape[:2], *[1] * (expected.ndim - 2)
    measured, predicted = _fluxes(*channels)
    return _bounded_ratio(measured.view(shape), predicted.view(shape), camera.psf_sum)


@elementwise
def _fluxes(measured: Samples, expected: Samples, trust: Samples) -> tuple[Sums, Sums]:
    return trust * measured, trust * expected


@elementwise
def _bounded_ratio(measured: Samples, expected: Samples, psf_sum: Samples) -> Samples:
    return ratio(measured * psf_sum, expected, 1.0).clamp(*_FLUX_RANGE) / psf_sum


def _psf_sum(operator: Operator) -> Tensor:
    psf = operator.bound_psf()
    assert psf is not None
    return psf.sum(tuple(range(2, psf.ndim)), keepdim=True)


def _prior(like: Tensor) -> SpecimenPrior:
    return specimen_prior(like.ndim - 2, like.device, like.dtype)
