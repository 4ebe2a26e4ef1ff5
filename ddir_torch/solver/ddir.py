"""The two algorithms of Bajpai, Giri, Jahn and Jha, as printed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..checks import check_positive
from ..denoisers.median import Median
from ..kernels.vectors import descend, ratio, root, squared_norm
from .method import Method, State, reached_or_running
from .problem import Problem


def harmonic(k: int) -> float:
    return 1 / (k + 1)


class _Published(Method):
    gamma0: float
    gamma1: float
    nu0: float
    nu1: float
    h: Callable[[int], float]

    def _check(self) -> None:
        check_positive("gamma0", self.gamma0)
        check_positive("gamma1", self.gamma1)
        check_positive("nu0", self.nu0, or_zero=True)
        check_positive("nu1", self.nu1, or_zero=True)
        if not callable(self.h):
            raise TypeError(f"h must be a function from k = 0, 1, … to h_k, not {self.h!r}")

    def default_denoiser(self, images: Tensor) -> Median:
        return Median()

    def _relaxation(self, k: int) -> float:
        h = float(self.h(k))
        if not 0 <= h <= 1:
            raise ValueError(f"h must stay between 0 and 1, but h({k}) = {h:g}")
        return h

    def _data_step(self, problem: Problem, state: State) -> tuple[Tensor, Tensor]:
        """μ = min(γ0‖r‖²/‖g‖², γ1) and g = G'(u)* r."""
        g = problem.operator.vjp(state.image, state.residual)
        mu = ratio(self.gamma0 * state.misfit, squared_norm(g), self.gamma1)
        return mu.clamp(max=self.gamma1), g


@dataclass(frozen=True)
class DDIR(_Published):
    """Algorithm 1: until ‖r‖ ≤ τδ, u ← u − μg − λd, with r = G(u) − v and

        g = G'(u)* r           μ = min(γ0‖r‖²/‖g‖², γ1)
        d = h_k·(u − D(u))     λ = min(ν0‖r‖²/‖d‖², ν1)

    `h` gives h_k, by default 1/(k + 1). The default denoiser is `Median()`.
    """

    gamma0: float = 0.1
    gamma1: float = 0.4
    nu0: float = 0.1
    nu1: float = 0.3
    tau: float = 2.0
    h: Callable[[int], float] = harmonic

    def __post_init__(self) -> None:
        self._check()
        check_positive("tau", self.tau)
        if self.tau < 1:
            raise ValueError(f"tau must be at least 1, or the noise is fitted, not {self.tau:g}")

    def step(self, problem: Problem, state: State, k: int) -> State:
        u, h = state.image, self._relaxation(k)
        mu, g = self._data_step(problem, state)
        noise, noise_squared, warm = problem.prior._removed(u, problem._own_sigma, state.warm_start)
        lam = ratio(self.nu0 * state.misfit, h * h * noise_squared).clamp(max=self.nu1)
        u = problem.project(descend(u, mu, g, lam * h, noise))
        return State(u, *problem.residual(u), mu, lam, warm)

    def status(self, problem: Problem, state: State) -> Tensor:
        return reached_or_running(problem.is_explained(state.misfit, self.tau))


@dataclass(frozen=True)
class ExactDataDDIR(_Published):
    """Algorithm 2, for data without noise: `DDIR`'s update with λ = min(ν0‖r‖²/‖d‖, ν1).

    Once d = 0, λ stays 0. It runs to the iteration limit, unless the residual becomes exactly 0.
    """

    gamma0: float = 0.1
    gamma1: float = 0.4
    nu0: float = 0.1
    nu1: float = 0.3
    h: Callable[[int], float] = harmonic

    _needs_delta: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check()

    def init(self, problem: Problem, image: Tensor) -> State:
        denoising = torch.ones_like(problem.delta, dtype=torch.bool)
        return super().init(problem, image)._replace(memory=(denoising,))

    def step(self, problem: Problem, state: State, k: int) -> State:
        u, h = state.image, self._relaxation(k)
        mu, g = self._data_step(problem, state)
        noise, noise_squared, warm = problem.prior._removed(u, problem._own_sigma, state.warm_start)
        d_norm = h * root(noise_squared)
        denoising = state.memory[0] & (d_norm != 0)
        lam = ratio(self.nu0 * state.misfit, d_norm).clamp(max=self.nu1) * denoising
        u = problem.project(descend(u, mu, g, lam * h, noise))
        return State(u, *problem.residual(u), mu, lam, warm, (denoising,))

    def status(self, problem: Problem, state: State) -> Tensor:
        return reached_or_running(state.misfit == 0)
