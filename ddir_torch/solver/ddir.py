"""The two algorithms of Bajpai, Giri, Jahn and Jha, as printed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..checks import check_positive
from ..denoisers.median import Median
from ..fidelity.base import DataFidelity
from ..kernels.correlation import Correlation
from ..kernels.elementwise import Flags, Samples, Scalars, elementwise
from ..kernels.median.step import median_step_around
from ..kernels.vectors import ratio, root, squared_norm
from ..operators.base import Operator
from .method import Method, State, reached_or_running
from .problem import Problem


def harmonic(k: int) -> float:
    return 1 / (k + 1)


@elementwise
def ddir_update(
    u: Samples,
    g: Samples,
    noise: Samples,
    r_squared: Scalars,
    g_squared: Scalars,
    noise_squared: Scalars,
    denoising: Flags | None,
    h: float,
    gamma0: float,
    gamma1: float,
    nu0: float,
    nu1: float,
) -> tuple[Samples, Scalars, Scalars, Flags]:
    """With d = h·noise: Algorithm 1, or 2 if it is given whose d has never been 0."""
    mu = ratio(gamma0 * r_squared, g_squared, gamma1).clamp(max=gamma1)
    d_size = h * h * noise_squared if denoising is None else h * root(noise_squared)
    denoising = d_size != 0 if denoising is None else denoising & (d_size != 0)
    lam = ratio(nu0 * r_squared, d_size).clamp(max=nu1) * denoising
    return u - mu * g - lam * h * noise, mu, lam, denoising


# On a CPU, the paper's own case (a separable blur and the 3 × 3 median) runs `_update`'s parts in
# one call, while each image is in the cache: 40× over NumPy needs that. The call holds no copy of
# the formula above; it runs the kernel that is generated from it.
median_step = median_step_around(ddir_update)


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

    def default_denoiser(self, operator: Operator, data: Tensor) -> Median:
        return Median()

    def _constants(self, k: int) -> tuple[float, ...]:
        h = float(self.h(k))
        if not 0 <= h <= 1:
            raise ValueError(f"h must stay between 0 and 1, but h({k}) = {h:g}")
        return h, self.gamma0, self.gamma1, self.nu0, self.nu1

    def _update(
        self, problem: Problem, state: State, k: int, denoising: Tensor | None = None
    ) -> tuple[State, Tensor]:
        u, constants = state.image, self._constants(k)
        g = problem.operator.vjp(u, state.residual)
        noise, noise_squared, warm = problem.prior.removed(u, problem._own_sigma, state.warm_start)
        norms = state.misfit, squared_norm(g), noise_squared
        u, mu, lam, denoising = ddir_update(u, g, noise, *norms, denoising, *constants)
        u = problem.project(u)
        return State(u, *problem.residual(u), mu, lam, warm), denoising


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
        if (blur := _blur_for_median_step(problem, state.image)) is None:
            return self._update(problem, state, k)[0]
        arguments = *state[:3], problem.measurement.data, *blur.taps, blur.mode, self._constants(k)
        return State._make([*median_step(*arguments), state.warm_start, ()])

    def status(self, problem: Problem, state: State) -> Tensor:
        return reached_or_running(problem.is_explained(state.misfit, self.tau))


def _blur_for_median_step(problem: Problem, images: Tensor) -> Correlation | None:
    """The operator as `median_step` takes it, if the problem is the one that it solves."""
    is_plain = (
        problem.prior.median_size == 3
        and type(problem.fidelity).reweight is DataFidelity.reweight
        and not problem.measurement.is_weighted
        and problem.measurement.floor is None
        and problem.bounds is None
    )
    if is_plain and images.is_cpu and not torch.is_grad_enabled():
        return problem.operator.symmetric_filter() if median_step.has_kernel_for(images) else None
    return None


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

    needs_delta: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._check()

    def init(self, problem: Problem, image: Tensor) -> State:
        denoising = torch.ones_like(problem.delta, dtype=torch.bool)
        return super().init(problem, image)._replace(memory=(denoising,))

    def step(self, problem: Problem, state: State, k: int) -> State:
        new, denoising = self._update(problem, state, k, *state.memory)
        return new._replace(memory=(denoising,))

    def status(self, problem: Problem, state: State) -> Tensor:
        return reached_or_running(state.misfit == 0)
