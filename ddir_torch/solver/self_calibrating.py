"""The default method where the noise is not known: it reads the level from its own residual."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.prior import contrast
from ..fidelity.measurement import Measurement
from ..kernels.vectors import as_real, dot, each, random_signs, ratio, rounding, squared_norm
from ..operators.least_squares import LeastSquares, conjugate_gradients
from .method import Method, State
from .problem import Problem

_NUDGE = 3e-4  # of the data's contrast
_SEARCH_STEPS = 8
# Shares of the samples. Where the model can fit nearly any data, the residual is the prior's own
# error too. With hardly any freedom, it says nothing at all.
_DETERMINED, _TELLING = 0.3, 0.05


class Memory(NamedTuple):
    own: tuple[Tensor, ...]  # the method's
    twin: State
    noise_std: Tensor
    free_share: Tensor  # the residual's degrees of freedom, over the samples
    nudge: Tensor  # what the twin's data has more
    redundancy: Tensor  # the share of the samples that no image can fit
    most_noise: Tensor


@dataclass(frozen=True)
class SelfCalibrating(Method):
    """`method`, with noise² = misfit / f after each step, and no more than the given level.

    f is the residual's degrees of freedom: the samples, less those that the fit has used up. A twin
    run on the data plus εb, for random signs b, counts them as f = ⟨b, r − r′⟩/ε (Ramani, Blu and
    Unser's Monte-Carlo estimate).
    """

    method: Method

    _steps_between_gpu_polls: ClassVar[int] = 1  # a stopped problem's level must not move on

    def init(self, problem: Problem, image: Tensor) -> State:
        data, weights = problem.measurement.data.detach(), problem.measurement.weights
        nudge = random_signs(data) * (data != 0)  # an exact zero was not measured
        nudge = nudge if weights is None else ratio(nudge, weights.detach().sqrt())
        nudge = nudge * each(_NUDGE * contrast(as_real(data)), data)
        unknown = torch.zeros_like(problem.delta)
        first = _unless_read(problem, unknown)
        state = self.method.init(_with(problem, first), image)
        with torch.no_grad():
            twin = self.method.init(_with(problem, first, nudge), image)
        limits = _unfitted(problem, state.image.detach(), nudge)
        return state._replace(memory=Memory(state.memory, twin, first, unknown, nudge, *limits))

    def step(self, problem: Problem, state: State, k: int) -> State:
        memory, before = state.memory, state._replace(memory=state.memory.own)
        nudge = memory.nudge
        ours, theirs = _with(problem, memory.noise_std), _with(problem, memory.noise_std, nudge)
        # A short search cannot fit clean data to its last digits, and need not.
        delta = ours.delta.maximum(_finest(problem, nudge) * _samples(nudge).sqrt())
        ours = replace(ours, measurement=replace(ours.measurement, delta=delta))
        state = self.method.step(ours, before, k)
        memory = memory._replace(own=state.memory)
        with torch.no_grad():
            twin = self.method.step(theirs, memory.twin, k)
            change, samples = _residual(ours, state) - _residual(theirs, twin), _samples(nudge)
            free_share = ratio(dot(nudge, change), dot(nudge, problem.measurement.weigh(nudge)), 1)
            free_share = free_share.clamp(max=1).maximum(1 / samples)
            noise_std = (state.misfit / (free_share * samples)).sqrt()
            least = rounding(nudge) * (squared_norm(problem.measurement.data) / samples).sqrt()
            noise_std = _unless_read(problem, noise_std.minimum(memory.most_noise).maximum(least))
        memory = memory._replace(twin=twin, noise_std=noise_std, free_share=free_share)
        return state._replace(memory=memory)

    def status(self, problem: Problem, state: State) -> Tensor:
        return self.method.status(problem, state._replace(memory=state.memory.own))

    def _measurement(self, problem: Problem, state: State) -> Measurement:
        memory = state.memory
        std = memory.noise_std.where(memory.free_share > _TELLING, memory.most_noise)
        finest = _finest(problem, memory.nudge)
        std = _unless_read(problem, std).maximum(finest)
        delta = std * _samples(memory.nudge).sqrt()
        assert problem.measurement.is_level_bound is not None
        is_bound = (memory.free_share.minimum(memory.redundancy) < _DETERMINED) | (std <= finest)
        is_bound &= problem.measurement.is_level_bound
        return replace(problem.measurement, noise_std=std, delta=delta, is_level_bound=is_bound)


@torch.no_grad()
def _unfitted(problem: Problem, images: Tensor, nudge: Tensor) -> tuple[Tensor, Tensor]:
    """The share of random data that a short search cannot fit, and the noise that this allows."""
    measurement, products = problem.measurement, problem.operator.linearize(images)
    none, zeros = images.new_zeros(len(images)), torch.zeros_like(images)
    task = LeastSquares(
        nudge, zeros, none, zeros, none, measurement.weigh, limits=(_SEARCH_STEPS, 0)
    )
    of_chance, of_data = (
        conjugate_gradients(task, residual, *products).misfit
        for residual in (nudge, problem.operator(images) - measurement.data)
    )
    assert of_chance is not None
    assert of_data is not None
    share = ratio(of_chance, dot(nudge, measurement.weigh(nudge)), 1.0)
    freedom = share * _samples(nudge)
    std = (of_data / freedom).sqrt() * (1 + 2 / freedom.sqrt())
    return share, std.where(share > _TELLING, torch.inf).minimum(problem.noise_std)


def _finest(problem: Problem, nudge: Tensor) -> Tensor:
    """The least noise that the twin can tell: its nudge. 0 where the data showed its noise."""
    assert problem.measurement.is_level_bound is not None
    variance = dot(nudge, problem.measurement.weigh(nudge)) / _samples(nudge)
    return variance.sqrt() * problem.measurement.is_level_bound


def _unless_read(problem: Problem, noise_std: Tensor) -> Tensor:
    """A problem whose data showed its noise keeps that, so that it can share the others' calls."""
    assert problem.measurement.is_level_bound is not None
    return noise_std.where(problem.measurement.is_level_bound, problem.noise_std)


def _with(problem: Problem, noise_std: Tensor, nudge: Tensor | None = None) -> Problem:
    measurement = problem.measurement.with_noise(noise_std)
    data = measurement.data if nudge is None else measurement.data + nudge
    return replace(problem, measurement=replace(measurement, data=data))


def _residual(problem: Problem, state: State) -> Tensor:
    return state.residual if state.residual.numel() else problem.residual(state.image)[0]


def _samples(nudge: Tensor) -> Tensor:
    return nudge.flatten(1).count_nonzero(1).clamp(min=1).to(nudge.real.dtype)
