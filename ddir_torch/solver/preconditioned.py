"""The default method."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.prior import default_prior
from ..denoisers.total_variation import TotalVariation
from ..kernels.vectors import difference, dot, each, ratio, root, squared_norm
from ..operators.base import LinearOperator
from .data_step import data_step, mean_gain
from .problem import Method, Problem, State
from .result import RUNNING, Status

# Picked on crops of training photographs and on random shapes. σ is relative to the contrast.
_FIRST_SIGMA, _SIGMA_RATE, _LEAST_SIGMA = 0.3, 0.8, 3e-4
_LAST_SIGMA_PER_ROOT_NOISE = 0.06
_FIRST_FIXED_SIGMA, _FULL_FIXED_SIGMA = 0.06, 0.1  # for a denoiser that ignores σ
_FIRST_TV_SIGMA, _FULL_TV_SIGMA = 0.15, 0.027
_PRIOR_WEIGHT = 0.4
_EASY_LOAD = 0.45  # what the denoiser may remove, in units of σ, before the data step is reined in
_RESIDUAL_SHARE = 0.7  # a residual above δ / this is taken for noise
_DAMPING_RANGE = (1e-6, 1e3)  # relative to the operator's mean gain
_MOMENTUM = 0.9
_SETTLED_CHANGE = 0.2  # of σ
_TAU = 1.3  # δ may be an estimate, and measured data never follows its model exactly
_ROUNDING = 2e-5  # of the data's norm


class Memory(NamedTuple):
    denoised: Tensor
    removed: Tensor
    contrast: Tensor
    span: Tensor
    gain: Tensor
    steps_at_last_sigma: Tensor
    status: Tensor


@dataclass(frozen=True)
class PreconditionedDDIR(Method):
    """The default method: an exact data step, and a denoiser whose strength σ falls step by step.

        z = D(u + w, σ)        w ← (u + w − z)·(σ'/σ)²        σ ← σ' = max(0.8σ, last σ)
        u ← argmin ‖G(u) − v‖² + α‖u − (z − w)‖²              α = 0.4·b·s²/σ²

    s is the noise's deviation, or that of the residual while it is well above δ. The brake b is 1
    until the denoiser has more to remove than suits σ. A problem stops once σ is at its last value
    and u has settled, and has converged if then ‖r‖ ≤ 1.3δ.
    In the history, `mu` is α and `lam` is σ.

    Args:
        sharpness: from −1 (smoother) to 1 (sharper, with more noise).
    """

    sharpness: float = 0.0

    _max_iterations: ClassVar[int] = 60
    _steps_between_gpu_polls: ClassVar[int] = 4
    _preconditioned: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.sharpness, Real) and abs(self.sharpness) <= 1):
            raise ValueError(f"sharpness must be between -1 and 1, not {self.sharpness!r}")

    def _default_denoiser(self, like: Tensor) -> Callable[..., Tensor]:
        return default_prior(like.device, like.dtype)

    def _start(self, problem: Problem, image: Tensor) -> State:
        """One data step from the guess, which shows the image's scale."""
        first = _FIRST_SIGMA if problem.denoiser.heeds_sigma else _FIRST_FIXED_SIGMA
        first = _FIRST_TV_SIGMA if _is_tv(problem) else first
        guess = _rescaled(problem, problem.project(image))
        state, gain = super()._start(problem, guess), mean_gain(problem, guess)
        alpha = self._damping(_noise(problem, state), first * self._contrast(guess), gain)
        u, residual_squared = data_step(problem, guess, guess, alpha, gain)
        contrast = self._contrast(u)
        span = torch.maximum(u.amax((1, 2, 3)) - u.amin((1, 2, 3)), contrast)
        count = torch.zeros_like(gain, dtype=torch.long)
        memory = Memory(u, torch.zeros_like(u), contrast, span, gain, count, count + RUNNING)
        nothing = u.new_empty(len(u), 0)
        return State(u, nothing, residual_squared, alpha, first * contrast, state.hint, memory)

    def _step(self, problem: Problem, state: State, h: Tensor) -> State:
        memory, noise = state.memory, _noise(problem, state)
        noisy = state.image + memory.removed
        z, hint = _denoise(problem, noisy, state)

        last = _last_sigma(noise, memory)
        sigma = last.clamp(_SIGMA_RATE * state.lam, state.lam)
        removed, removed_squared = difference(noisy, z)
        load = root(removed_squared / z[0].numel()) / state.lam
        # Noise that slips past a learned denoiser is taken for detail. TV is convex, and forgets.
        brake = 1 if _is_tv(problem) else (load / _EASY_LOAD).clamp(1, 3) ** 3
        alpha = brake * self._damping(noise, sigma, memory.gain)
        removed = removed * each((sigma / state.lam) ** 2)
        ahead = z if problem.has_closed_form else torch.lerp(memory.denoised, z, 1 + _MOMENTUM)
        u, residual_squared = data_step(problem, ahead, z - removed, alpha, memory.gain)

        steps = memory.steps_at_last_sigma + (sigma <= 1.05 * last)
        new = State(u, state.residual, residual_squared, alpha, sigma, hint)
        status = self._status(problem, state, new, steps)
        return new._replace(
            memory=memory._replace(
                denoised=z, removed=removed, steps_at_last_sigma=steps, status=status
            )
        )

    def _is_short(self, problem: Problem) -> bool:
        return problem.has_closed_form

    def _verdict(self, problem: Problem, state: State) -> Tensor:
        return state.memory.status

    def _status(
        self, problem: Problem, old: State, new: State, steps_at_last_sigma: Tensor
    ) -> Tensor:
        change = (difference(new.image, old.image)[1] / new.image[0].numel()).sqrt()
        patience = 1 + steps_at_last_sigma / 8  # so that a small oscillation ends too
        settled = (steps_at_last_sigma > 1) & (change <= _SETTLED_CHANGE * patience * new.lam)
        tau = _TAU * 2 ** max(-self.sharpness, 0)  # a smoother image fits the data less closely
        allowed = (tau * problem.delta) ** 2 + _ROUNDING**2 * squared_norm(problem.data)
        stalled = new.residual_squared > 0.98 * old.residual_squared
        status = torch.where(stalled, int(Status.STALLED), RUNNING)
        status = status.masked_fill(new.residual_squared <= allowed, Status.NOISE_LEVEL_REACHED)
        return torch.where(settled, status, RUNNING)

    def _damping(self, noise: Tensor, sigma: Tensor, gain: Tensor) -> Tensor:
        alpha = _PRIOR_WEIGHT * 2.5**-self.sharpness * (noise / sigma) ** 2
        return alpha.clamp(_DAMPING_RANGE[0] * gain, _DAMPING_RANGE[1] * gain)

    def _contrast(self, images: Tensor) -> Tensor:
        """Four standard deviations: about 1 for a photograph on the 0–1 scale. Never 0."""
        mean = images.mean((1, 2, 3))
        spread = 4 * root(squared_norm(images - each(mean)) / images[0].numel())
        contrast = torch.maximum(spread, 1e-4 * mean.abs())
        return contrast.masked_fill(contrast == 0, 1)


@dataclass(frozen=True)
class TileDDIR(PreconditionedDDIR):
    """For the tiles of one picture, which must all work with that picture's contrast."""

    contrast: float = 1.0

    def _contrast(self, images: Tensor) -> Tensor:
        return images.new_full((len(images),), self.contrast or 1)


def _rescaled(problem: Problem, image: Tensor) -> Tensor:
    """The multiple of the image that fits best, so that the operator's norm does not matter."""
    predicted = problem.operator(image)
    if isinstance(problem.operator, LinearOperator):
        return image * each(ratio(dot(predicted, problem.data), squared_norm(predicted), 1.0))
    along = problem.operator._linearize(image)[0](image)
    scaled = image * each(
        ratio(dot(along, problem.data + (along - predicted)), squared_norm(along))
    )
    is_better = problem.residual(scaled)[1] < difference(predicted, problem.data)[1]
    return torch.where(each(is_better), scaled, image)


def _noise(problem: Problem, state: State) -> Tensor:
    """Taken from the residual while that is large: a δ far too small then does no harm."""
    per_norm = ratio(problem.noise_std, problem.delta, problem.data[0].numel() ** -0.5)
    return torch.maximum(
        problem.noise_std, _RESIDUAL_SHARE * per_norm * root(state.residual_squared)
    )


def _last_sigma(noise: Tensor, memory: Memory) -> Tensor:
    relative = _LAST_SIGMA_PER_ROOT_NOISE * root(noise / memory.gain.sqrt() / memory.contrast)
    return relative.clamp(min=_LEAST_SIGMA) * memory.contrast


def _is_tv(problem: Problem) -> bool:
    return isinstance(problem.denoiser.function, TotalVariation)


def _denoise(problem: Problem, noisy: Tensor, state: State) -> tuple[Tensor, Tensor]:
    """The denoiser sees a range of about 1. One that ignores σ is relaxed instead, as in DDIR."""
    sigma, memory = state.lam, state.memory
    strength = sigma
    if _is_tv(problem):
        # With α, that makes a fixed penalty on TV; a weight that fell only as σ would oversmooth.
        strength = sigma * (sigma / memory.contrast / _FULL_TV_SIGMA).clamp(max=1)
    z, hint = problem.denoiser.resume(noisy / each(memory.span), strength / memory.span, state.hint)
    z = z * each(memory.span)
    if not problem.denoiser.heeds_sigma:
        z = torch.lerp(noisy, z, each((sigma / memory.contrast / _FULL_FIXED_SIGMA).clamp(max=1)))
    return problem.project(z), hint
