"""What a method works on, and what the loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.foreign import Denoiser
from ..operators.base import Operator
from ..operators.diagonal import Diagonal
from ..operators.preconditioner import Preconditioner
from ..operators.selection import Selection

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Problem:
    """N problems: data (N, C, H, W) and δ (N,). Any weights are in the operator and the data."""

    operator: Operator
    data: Tensor
    delta: Tensor
    noise_std: Tensor
    denoiser: Denoiser
    bounds: Bounds | None
    # For a method that solves with the operator:
    diagonal: Diagonal | None = None
    transformed_data: Tensor | None = None
    preconditioner: Preconditioner | None = None

    def select(self, images: Tensor, selection: Selection, *, to_invert: bool) -> "Problem":
        """The selected problems, whose current `images` are given."""
        operator, index = self.operator._bind(images, selection), selection.index
        data, diagonal = self.data[index], operator._diagonal(images) if to_invert else None
        return replace(
            self,
            operator=operator,
            data=data,
            delta=self.delta[index],
            noise_std=self.noise_std[index],
            diagonal=diagonal,
            transformed_data=diagonal.transform(data) if diagonal else None,
            preconditioner=operator._preconditioner(images) if to_invert else None,
        )

    @property
    def has_closed_form(self) -> bool:
        return self.diagonal is not None and self.diagonal.holds is None

    def residual(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """G(u) − v, and its squared norm."""
        return self.operator._residual(images, self.data)

    def denoise(self, images: Tensor, hint: Tensor) -> tuple[Tensor, Tensor]:
        """The denoiser at its own strength, or at the data's noise level if it has none."""
        sigma = self.noise_std if self.denoiser.needs_sigma else None
        return self.denoiser.resume(images, sigma, hint)

    def project(self, images: Tensor) -> Tensor:
        return images if self.bounds is None else images.clamp(*self.bounds)


class State(NamedTuple):
    """One iterate, with the weights μ and λ that led to it. Every tensor has N rows."""

    image: Tensor
    residual: Tensor  # empty for a method that needs only its norm
    residual_squared: Tensor
    mu: Tensor
    lam: Tensor
    hint: Tensor  # the denoiser's own memory
    memory: Any = ()  # the method's own tuple of tensors

    def select(self, rows: Tensor) -> "State":
        memory = tuple.__new__(type(self.memory), (part[rows] for part in self.memory))
        return State._make([*(part[rows] for part in self[:-1]), memory])


class Method(ABC):
    """Constants and a pure step. The loop does the batching, stopping and recording."""

    _max_iterations: ClassVar[int] = 1000
    _steps_between_gpu_polls: ClassVar[int] = 16
    _needs_delta: ClassVar[bool] = True
    _preconditioned: ClassVar[bool] = False

    @abstractmethod
    def _default_denoiser(self, like: Tensor) -> Callable[..., Tensor]: ...

    @abstractmethod
    def _step(self, problem: Problem, state: State, h: Tensor) -> State: ...

    @abstractmethod
    def _verdict(self, problem: Problem, state: State) -> Tensor:
        """Each problem's `Status`, or RUNNING."""

    def _start(self, problem: Problem, image: Tensor) -> State:
        image = problem.project(image)
        zeros = torch.zeros_like(problem.delta)
        return State(
            image, *problem.residual(image), zeros, zeros, problem.denoiser.first_hint(image)
        )

    def _is_short(self, problem: Problem) -> bool:
        """Whether the step has few enough operations to compile."""
        return True

    def _relaxation(self, k: int) -> float:
        """The `h` of step k."""
        return 1.0
