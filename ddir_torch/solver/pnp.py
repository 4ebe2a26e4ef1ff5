"""The paper's plug-and-play baseline."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ..checks import check_positive
from ..denoisers.total_variation import TotalVariation
from ..kernels.elementwise import Samples, Sums, elementwise
from ..kernels.vectors import ratio
from ..operators.base import Operator
from .method import Method, State
from .problem import Problem
from .result import RUNNING, Status


@dataclass(frozen=True)
class PnP(Method):
    """u ← D(u − s·G'(u)* r), until u changes by at most `tolerance` of its norm.

    s is `step_size`, which must be below 2/‖G‖². D is prox_{αs·TV} unless a denoiser is given.
    """

    alpha: float = 0.01
    step_size: float = 1.0
    tolerance: float = 1e-6

    needs_delta: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_positive("alpha", self.alpha)
        check_positive("step_size", self.step_size)
        check_positive("tolerance", self.tolerance, or_zero=True)

    def default_denoiser(self, operator: Operator, data: Tensor) -> Callable[..., Tensor]:
        return partial(TotalVariation().prox, weight=self.alpha * self.step_size)

    def init(self, problem: Problem, image: Tensor) -> State:
        change = torch.full_like(problem.delta, math.inf)
        return super().init(problem, image)._replace(memory=(change,))

    def step(self, problem: Problem, state: State, k: int) -> State:
        g = problem.operator.vjp(state.image, state.residual)
        moved = torch.add(state.image, g, alpha=-self.step_size)
        u, warm_start = problem.denoise(moved, state.warm_start)
        u = problem.project(u)
        change = ratio(*_change_and_norm(u, state.image)).sqrt()
        mu, lam = torch.full_like(change, self.step_size), torch.ones_like(change)
        return State(u, *problem.residual(u), mu, lam, warm_start, (change,))

    def status(self, problem: Problem, state: State) -> Tensor:
        return torch.where(state.memory[0] <= self.tolerance, int(Status.SETTLED), RUNNING)


@elementwise
def _change_and_norm(new: Samples, old: Samples) -> tuple[Sums, Sums]:
    return (new - old).square(), new.square()
