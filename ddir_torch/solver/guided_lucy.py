"""The default method's form for specimens that are limited by their photons."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..denoisers.specimen import MOST_STAGES, SpecimenPrior, specimen_prior
from ..fidelity.base import Estimate
from ..fidelity.measurement import Measurement
from ..fidelity.photons import is_plain_blur
from ..kernels.padding import crop
from ..kernels.vectors import ratio, squared_distance, squared_norm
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
_SETTLED = 0.015  # a stage's relative change
_FAINT = 1.0  # of the noise: changes in light below it do not hold a problem back


def blurred_photons(operator: Operator, measurement: Measurement) -> Tensor | None:
    """Which problems `GuidedLucy` suits; None if it is known that none does."""
    line, psf, data = measurement.photons, operator._psf(), measurement.data
    if line is None or psf is None:
        return None
    if measurement.nuisance is not None or not is_plain_blur(operator, data):
        return None
    taps = psf.flatten(2)
    is_light = -taps.clamp(max=0).sum(2) < _MOST_NEGATIVE * taps.sum(2)
    return (is_light & (line.gain.flatten(1) > 0)).all(1).expand(len(data))


@dataclass(frozen=True)
class GuidedLucy(Method):
    """Richardson–Lucy with momentum, whose pace and smoothing a learned prior sets at each pixel.

    An update is one of its stages. A problem stops once u has settled, or after the last stage
    that the prior was trained for, and has converged if then √misfit ≤ 1.3δ.
    """

    sharpness: float = 0.0

    max_iterations: ClassVar[int] = MOST_STAGES
    _steps_between_gpu_polls: ClassVar[int] = 2

    def init(self, problem: Problem, image: Tensor) -> State:
        measurement, psf = problem.measurement, problem.operator._psf()
        assert psf is not None
        trust = measurement.weights
        camera, axes = self._camera(problem, image, trust), tuple(range(2, psf.ndim))
        response = psf.square().sum(axes, keepdim=True).sqrt() / psf.sum(axes, keepdim=True)
        response = response.detach().expand(*image.shape[:2], *response.shape[2:])
        size = problem.operator.voxel_size
        aspect = 1 if psf.ndim == 4 else 2 * size[0] / sum(size[1:]) if size else _USUAL_ASPECT
        iterate, scales = photon_steps.start(_prior(image), camera, response, aspect)
        return self._state(problem, camera, iterate, scales, image.new_zeros(len(image)) > 0)

    def step(self, problem: Problem, state: State, k: int) -> State:
        if k >= MOST_STAGES:
            return state
        _, expected, trust, *rest = state.memory
        count = len(Iterate._fields)
        iterate, scales = Iterate(*rest[:count]), Scales(*rest[count:])
        camera = self._camera(problem, state.image, trust)
        moved = photon_steps.advance(_prior(expected), camera, scales, iterate, expected, k)
        before, after = (crop(x.root.detach(), camera.margins).square() for x in (iterate, moved))
        size = squared_norm(after + _FAINT * scales.noise.detach())
        is_settled = squared_distance(after, before) < _SETTLED**2 * size
        return self._state(problem, camera, moved, scales, is_settled | (k + 1 == MOST_STAGES))

    def status(self, problem: Problem, state: State) -> Tensor:
        is_explained = problem.is_explained(state.misfit, _TAU * 2 ** max(-self.sharpness, 0))
        verdict = torch.where(is_explained, int(Status.NOISE_LEVEL_REACHED), int(Status.STALLED))
        return verdict.where(state.memory[0], RUNNING)

    def _camera(self, problem: Problem, image: Tensor, trust: Tensor | None) -> Camera:
        """With a PSF of sum 1. `trust` holds the weights of all terms but the photons'."""
        operator, data, line = (
            problem.operator,
            problem.measurement.data,
            problem.measurement.photons,
        )
        assert line is not None
        blur, adjoint = operator._linearize(image)
        total, boost = _psf_sum(operator), _SHARPNESS_BASE**self.sharpness
        excess = [wide - side for wide, side in zip(image.shape[2:], data.shape[2:], strict=True)]
        return Camera(
            lambda light: blur(light) / total,
            lambda values: adjoint(values / total),
            data - line.background,
            line.gain / boost,
            line.dark_variance / boost,
            torch.ones_like(total) if trust is None else trust,
            tuple(n for extra in excess for n in (extra // 2, extra - extra // 2)),
        )

    def _state(
        self, problem: Problem, camera: Camera, iterate: Iterate, scales: Scales, is_done: Tensor
    ) -> State:
        measurement, line = problem.measurement, problem.measurement.photons
        assert line is not None
        light = iterate.root.square()
        expected = camera.blur(light)
        factor = _flux_factor(camera, expected)
        image = line.background.addcmul(factor, light) / _psf_sum(problem.operator)
        estimate = Estimate(
            problem.operator, image if problem.bounds is None else image.clamp(*problem.bounds)
        )
        if problem.bounds is None:
            vars(estimate)["predicted"] = line.background.addcmul(factor, expected)
        now = problem.fidelity.reweight(measurement, estimate)
        assert now.weights is not None
        variance = line.variance(estimate.predicted.detach())
        trust = now.weights * variance / problem.noise_std.view(-1, *[1] * (image.ndim - 1)) ** 2
        zeros, nothing = torch.zeros_like(problem.delta), image.new_empty(len(image), 0)
        memory = (is_done, expected, trust, *iterate, *scales)
        misfit = now.misfit(estimate.predicted)
        return State(estimate.image, nothing, misfit, zeros, zeros, nothing, memory)


def _flux_factor(camera: Camera, expected: Tensor) -> Tensor:
    """What makes the predicted light add up to the measured light."""
    axes, weights = tuple(range(2, expected.ndim)), camera.precision(torch.zeros_like(expected))
    measured, predicted = ((weights * x).sum(axes, keepdim=True) for x in (camera.light, expected))
    return ratio(measured, predicted, 1.0).clamp(*_FLUX_RANGE)


def _psf_sum(operator: Operator) -> Tensor:
    psf = operator._psf()
    assert psf is not None
    return psf.sum(tuple(range(2, psf.ndim)), keepdim=True)


def _prior(like: Tensor) -> SpecimenPrior:
    return specimen_prior(like.ndim - 2, like.device, like.dtype)
