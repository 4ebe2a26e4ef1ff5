"""The default method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.prior import default_prior
from ..kernels.vectors import difference, dot, each, ratio, root, squared_distance, squared_norm
from ..operators.base import LinearOperator
from .data_step import data_step, mean_gain
from .problem import Method, Problem, State
from .result import RUNNING, Status
from .schedule import Schedule, schedule_for

# Picked on crops of training photographs and on random shapes. σ is relative to the contrast.
_FULL_FIXED_SIGMA, _FULL_TV_SIGMA = 0.1, 0.027
_PRIOR_WEIGHT = 0.4
_EASY_LOAD = 0.45  # what the denoiser may remove, in units of σ, before the data step is reined in
_RESIDUAL_SHARE = 0.7  # a residual above δ / this is taken for noise
_DAMPING_RANGE = (1e-6, 1e3)  # relative to the operator's mean gain
_MOMENTUM = 0.9
_TAU = 1.3  # δ may be an estimate, and measured data never follows its model exactly
_ROUNDING = 2e-5  # of the data's norm


class Memory(NamedTuple):
    denoised: Tensor
    removed: Tensor
    carry: Tensor  # w = carry·removed
    steps_at_last_sigma: Tensor
    status: Tensor
    # The rest is fixed at the start.
    contrast: Tensor
    span: Tensor
    gain: Tensor
    allowed_squared: Tensor  # the residual's, for convergence


@dataclass(frozen=True)
class PreconditionedDDIR(Method):
    """The default method: an exact data step, and a denoiser whose strength σ falls step by step.

        z = D(u + w, σ)        w ← (u + w − z)·(σ'/σ)²        σ ← σ' = max(ρσ, last σ)
        u ← argmin ‖G(u) − v‖² + α‖u − (z − w)‖²              α = 0.4·b·s²/σ²

    The rate ρ is between 0.7, for noisy data, and 0.82. s is the noise's deviation, or that of the
    residual while it is well above δ. The brake b is 1 until the denoiser has more to remove than
    suits σ. A problem stops once σ is at its last value and u has settled, and has converged if
    then ‖r‖ ≤ 1.3δ. In the history, `mu` is α and `lam` is σ.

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
        first = schedule_for(problem.denoiser).first
        guess, residual_squared = _rescaled(problem, problem.project(image))
        noise, gain = _noise(problem, residual_squared), mean_gain(problem, guess)
        alpha = self._damping(noise, first * self._contrast(guess), gain)
        u, residual_squared = data_step(problem, guess, guess, alpha, gain)

        contrast = self._contrast(u)
        span = torch.maximum(u.amax((1, 2, 3)) - u.amin((1, 2, 3)), contrast)
        tau = _TAU * 2 ** max(-self.sharpness, 0)  # a smoother image fits the data less closely
        allowed = (tau * problem.delta) ** 2 + _ROUNDING**2 * squared_norm(problem.data)
        count, carry = torch.zeros_like(gain, dtype=torch.long), torch.ones_like(gain)
        changing = u, torch.zeros_like(u), carry, count, count + RUNNING
        memory = Memory(*changing, contrast, span, gain, allowed)
        hint, nothing = problem.denoiser.first_hint(u), u.new_empty(len(u), 0)
        return State(u, nothing, residual_squared, alpha, first * contrast, hint, memory)

    def _step(self, problem: Problem, state: State, h: Tensor) -> State:
        memory, schedule = state.memory, schedule_for(problem.denoiser)
        noisy = torch.addcmul(state.image, each(memory.carry), memory.removed)
        z, hint = _denoise(problem, noisy, state)
        removed, removed_squared = difference(noisy, z, spare=noisy)

        noise = _noise(problem, state.residual_squared)
        last, rate = schedule.descent(noise / memory.gain.sqrt() / memory.contrast)
        last = last * memory.contrast
        sigma = last.clamp(rate * state.lam, state.lam)
        alpha, carry = self._damping(noise, sigma, memory.gain), (sigma / state.lam) ** 2
        # Noise that slips past a learned denoiser is taken for detail. TV is convex, and forgets.
        if not problem.denoiser.is_tv:
            load = root(removed_squared / _pixels(z)) / state.lam
            alpha = alpha * (load / _EASY_LOAD).clamp(1, 3) ** 3
        anchor = torch.addcmul(z, each(carry), removed, value=-1)
        ahead = z if problem.has_closed_form else torch.lerp(memory.denoised, z, 1 + _MOMENTUM)
        u, residual_squared = data_step(problem, ahead, anchor, alpha, memory.gain)

        steps = memory.steps_at_last_sigma + (sigma <= 1.05 * last)
        new = State(u, state.residual, residual_squared, alpha, sigma, hint)
        status = _status(schedule, state, new, steps)
        return new._replace(memory=Memory(z, removed, carry, steps, status, *memory[5:]))

    def _is_short(self, problem: Problem) -> bool:
        return problem.has_closed_form

    def _verdict(self, problem: Problem, state: State) -> Tensor:
        return state.memory.status

    def _damping(self, noise: Tensor, sigma: Tensor, gain: Tensor) -> Tensor:
        alpha = _PRIOR_WEIGHT * 2.5**-self.sharpness * (noise / sigma) ** 2
        return alpha.clamp(_DAMPING_RANGE[0] * gain, _DAMPING_RANGE[1] * gain)

    def _contrast(self, images: Tensor) -> Tensor:
        """Four standard deviations: about 1 for a photograph on the 0–1 scale. Never 0."""
        mean = images.mean((1, 2, 3))
        spread = 4 * root(squared_norm(images - each(mean)) / _pixels(images))
        contrast = torch.maximum(spread, 1e-4 * mean.abs())
        return contrast.masked_fill(contrast == 0, 1)


@dataclass(frozen=True)
class TileDDIR(PreconditionedDDIR):
    """For the tiles of one picture, which must all work with that picture's contrast."""

    contrast: float = 1.0

    def _contrast(self, images: Tensor) -> Tensor:
        return images.new_full((len(images),), self.contrast or 1)


def _status(schedule: Schedule, old: State, new: State, steps_at_last_sigma: Tensor) -> Tensor:
    change = (squared_distance(new.image, old.image) / _pixels(new.image)).sqrt()
    patience = 1 + steps_at_last_sigma / 8  # so that a small oscillation ends too
    settled = (steps_at_last_sigma > 1) & (change <= schedule.settled_change * patience * new.lam)
    stalled = new.residual_squared > 0.98 * old.residual_squared
    reached = new.residual_squared <= old.memory.allowed_squared
    status = torch.where(stalled, int(Status.STALLED), RUNNING)
    return torch.where(settled, status.masked_fill(reached, Status.NOISE_LEVEL_REACHED), RUNNING)


def _rescaled(problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
    """The multiple of the image that fits best, so that the operator's norm does not matter.

    It comes with its squared residual.
    """
    predicted, data = problem.operator(image), problem.data
    if isinstance(problem.operator, LinearOperator):
        scale = each(ratio(dot(predicted, data), squared_norm(predicted), 1.0))
        return scale * image, squared_distance(scale * predicted, data)
    along = problem.operator._linearize(image)[0](image)
    scaled = image * each(ratio(dot(along, data + (along - predicted)), squared_norm(along)))
    before, after = squared_distance(predicted, data), problem.residual(scaled)[1]
    is_better = after < before
    return torch.where(each(is_better), scaled, image), torch.where(is_better, after, before)


def _noise(problem: Problem, residual_squared: Tensor) -> Tensor:
    """Taken from the residual while that is large: a δ far too small then does no harm."""
    per_norm = ratio(problem.noise_std, problem.delta, _pixels(problem.data) ** -0.5)
    return torch.maximum(problem.noise_std, _RESIDUAL_SHARE * per_norm * root(residual_squared))


def _pixels(images: Tensor) -> int:
    return math.prod(images.shape[1:])


def _denoise(problem: Problem, noisy: Tensor, state: State) -> tuple[Tensor, Tensor]:
    """The denoiser sees a range of about 1. One that ignores σ is relaxed instead, as in DDIR."""
    sigma, memory = state.lam, state.memory
    if problem.denoiser.is_tv:  # which needs no range
        # With α, that makes a fixed penalty on TV; a weight that fell only as σ would oversmooth.
        strength = sigma * (sigma / memory.contrast / _FULL_TV_SIGMA).clamp(max=1)
        z, hint = problem.denoiser.resume(noisy, strength, state.hint)
        return problem.project(z), hint
    z, hint = problem.denoiser.resume(noisy / each(memory.span), sigma / memory.span, state.hint)
    z = z * each(memory.span)
    if not problem.denoiser.heeds_sigma:
        z = torch.lerp(noisy, z, each((sigma / memory.contrast / _FULL_FIXED_SIGMA).clamp(max=1)))
    return problem.project(z), hint
