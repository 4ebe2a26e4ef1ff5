"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.default import Use, default_prior
from ..denoisers.foreign import Denoiser
from ..denoisers.prior import Prior
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..operators.base import Operator
from .problem import Problem
from .result import RUNNING


class State(NamedTuple):
    """One iterate. Every tensor has a row for each problem, so that the loop can drop rows.

    Attributes:
        residual: as from `Problem.residual`, or (N, 0) for a method that needs only the misfit.
        mu: the weight of the data step that led here, for the history.
        lam: the denoiser's.
        memory: a tuple of the method's own tensors.
    """

    image: Tensor
    residual: Tensor
    misfit: Tensor
    mu: Tensor
    lam: Tensor
    warm_start: Tensor
    memory: Any = ()

    def select(self, rows: Tensor) -> "State":
        return _rows_of(self, rows)


def _rows_of(parts: Any, rows: Tensor) -> Any:
    if isinstance(parts, tuple):
        return tuple.__new__(type(parts), (_rows_of(part, rows) for part in parts))
    return parts[rows]


class Method(ABC):
    """Constants and a pure step. The loop does the batching, stopping and recording.

    Subclasses write `step`; the rest has defaults.

    Attributes:
        max_iterations: the limit, unless the caller gives one.
    """

    max_iterations: ClassVar[int] = 1000
    _steps_between_gpu_polls: ClassVar[int] = 16
    needs_delta: ClassVar[bool] = True
    lam_is_sigma: ClassVar[bool] = False

    def init(self, problem: Problem, image: Tensor) -> State:
        """The state before the first step, from the first guess."""
        image, zeros = problem.project(image), torch.zeros_like(problem.delta)
        return State(image, *problem.residual(image), zeros, zeros, problem.prior.warm_start(image))

    @abstractmethod
    def step(self, problem: Problem, state: State, k: int) -> State:
        """Update k = 0, 1, …. It must not change its arguments."""

    def status(self, problem: Problem, state: State) -> Tensor:
        """Each problem's `Status`, or −1 to go on. By default, stop at the noise level."""
        return reached_or_running(problem.is_explained(state.misfit, 1.0))

    def default_denoiser(self, operator: Operator, data: Tensor) -> Denoiser | Prior:
        use: Use = "blur" if operator.is_blur_of(data) else "scan"
        return default_prior(data.device, data.real.dtype, use if operator.guesses_well else "any")

    def default_fidelity(self) -> DataFidelity:
        """Plain least squares. An unknown noise level is then read as that of white noise."""
        return DataFidelity()

    def _measurement(self, problem: Problem, state: State) -> Measurement:
        """With the noise level that holds for this state."""
        return problem.measurement


def reached_or_running(is_reached: Tensor) -> Tensor:
    return is_reached + RUNNING  # in one launch, since NOISE_LEVEL_REACHED is RUNNING + 1
