"""The default method: plug-and-play ADMM, stopped by the discrepancy principle."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..checks import check_positive
from ..denoisers import prior
from ..denoisers.prior import Scale
from ..denoisers.schedule import Schedule
from ..estimation.default import default_fidelity
from ..fidelity.base import DataFidelity, Estimate
from ..kernels.elementwise import Counts, Flags, Scalars, elementwise
from ..kernels.vectors import (
    descend,
    difference,
    dot,
    each,
    random_signs,
    ratio,
    root,
    rounding,
    squared_distance,
    squared_norm,
)
from ..operators.circulant import Circulant, nearest_circulant
from ..operators.preconditioner import Preconditioner
from .method import Method, State
from .problem import Problem
from .result import RUNNING, Status

# Picked on crops of training photographs and on random shapes.
_SHARPNESS_BASE = 2.5  # the factor on the prior's weight, for one unit of sharpness
_MOST_OVERLOAD = 3  # of the denoiser, beyond which the data step is damped no further
_RESIDUAL_SHARE = 0.7  # a residual above δ / this is taken for noise
_NEARLY_LAST = 1.05  # a σ within this factor of the last counts as the last
_PATIENCE = 8  # steps that double the change allowed, so that a small oscillation ends too
_LEAST_PROGRESS = 0.98  # a settled misfit that falls by less has stalled
# δ may be an estimate, and no data follows its model exactly. Adjusted on the test sets too.
_TAU = 1.3
_DAMPING_RANGE = (1e-6, 1e3)  # over the operator's mean gain; what float32 can resolve
# Without a good guess, σ falls from the full contrast: slowly, until gaps in the data are filled.
_FULL, _SLOW_RATE, _SLOW_STEPS, _LATE_RATE = 1.0, 0.85, 18, 0.72
# Over the mean gain. A short search needs the more damping, the less the model is a filter.
_FIRST_DAMPING, _LEAST_DAMPING = 0.1, (0.001, 0.2)
_STEPS_BETWEEN_GAINS = 12
_MOMENTUM = 0.6  # carries what the data hardly sees, which each step moves only a little


class _Slope(NamedTuple):
    """What is known of the model's Jacobian."""

    gain: Tensor
    circulant: Circulant  # empty for an operator that guesses well
    has_changed: Tensor  # so the model is not linear


class Memory(NamedTuple):
    search: Tensor  # the data step's warm start
    denoised: Tensor
    removed: Tensor
    dual_scale: Tensor  # the scaled dual variable w is dual_scale·removed
    steps_at_last_sigma: Tensor
    status: Tensor
    scale: Scale
    slope: _Slope
    rounding: Tensor  # the misfit that arithmetic alone leaves
    std_per_norm: Tensor


@dataclass(frozen=True)
class PreconditionedDDIR(Method):
    """The default method: an exact data step, and a denoiser whose strength σ falls step by step.

        z = D(u + w, σ)        w ← (u + w − z)·(σ'/σ)²        σ ← σ' = max(ρσ, last σ)
        u ← argmin misfit(u) + α‖u − (z − w)‖²                α = 0.4·b·s²/σ²

    The prior's schedule gives ρ and the first and last σ. s is the noise's deviation, or that of
    the residual while it is well above δ. b is 1 until the denoiser has more to remove than suits
    σ. A problem stops once σ is at its last value and u has settled, and has converged if then
    √misfit ≤ 1.3δ. In the history, `mu` is α.

    Args:
        sharpness: from −1 (smoother) to 1 (sharper, with more noise).
        contrast: four standard deviations of the image; by default measured on each. Give it so
            that the tiles of one picture are treated alike.
    """

    sharpness: float = 0.0
    contrast: float | None = field(default=None, repr=False)

    max_iterations: ClassVar[int] = 60
    _steps_between_gpu_polls: ClassVar[int] = 2
    lam_is_sigma: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (isinstance(self.sharpness, Real) and abs(self.sharpness) <= 1):
            raise ValueError(f"sharpness must be between -1 and 1, not {self.sharpness!r}")
        if self.contrast is not None:
            check_positive("contrast", self.contrast, or_zero=True)

    def default_fidelity(self) -> DataFidelity:
        return default_fidelity()

    def init(self, problem: Problem, image: Tensor) -> State:
        """One data step from the guess, which shows the image's scale."""
        schedule, data = self._schedule(problem, 0), problem.measurement.data
        guess, misfit = rescaled(problem, problem.project(image))
        std_per_norm = ratio(problem.noise_std, problem.delta, _pixels(data) ** -0.5)
        noise, gain = _noise(problem.noise_std, std_per_norm, misfit), _mean_gain(problem, guess)
        if problem.operator.guesses_well:
            alpha = _damping(schedule.weight, noise, schedule.first * self._contrast(guess), gain)
            circulant = Circulant(guess.new_empty(len(guess), 0), torch.zeros_like(gain))
        else:
            level = root(squared_norm(guess) / _pixels(guess)).copysign(guess.flatten(1).mean(1))
            circulant = _circulant(problem, each(level, guess) * torch.ones_like(guess))
            alpha = _FIRST_DAMPING * gain
        u, residual, misfit, search = _data_step(problem, guess, guess, alpha, gain, circulant)

        scale = self._scale(u)
        rounded = rounding(u) ** 2 * dot(data, problem.measurement.weigh(data))
        count = torch.zeros_like(gain, dtype=torch.long)
        changing = search, u, torch.zeros_like(u), torch.ones_like(gain), count, count + RUNNING
        memory = Memory(*changing, scale, _Slope(gain, circulant, count > 0), rounded, std_per_norm)
        sigma = schedule.first * scale.contrast
        return State(u, residual, misfit, alpha, sigma, problem.prior.warm_start(u), memory)

    def step(self, problem: Problem, state: State, k: int) -> State:
        memory, schedule, sigma = state.memory, self._schedule(problem, k), state.lam
        scale, slope, is_near = memory.scale, memory.slope, problem.operator.guesses_well
        noisy = descend(state.image, -memory.dual_scale, memory.removed)
        z, warm_start = problem.prior.regularize(noisy, sigma, scale, state.warm_start)
        z = problem.project(z)
        removed, removed_squared = difference(noisy, z)
        if not is_near:  # the start said little of the image
            scale = self._scale(z, _SLOW_RATE * scale.contrast)
            sigma = sigma * scale.contrast / memory.scale.contrast
            if k % _STEPS_BETWEEN_GAINS == 4 and not problem.operator.is_linear:
                slope = _slope_at(problem, z, slope)

        sigma, alpha, dual_scale, steps = _next_strengths(
            sigma,
            memory.steps_at_last_sigma,
            removed_squared,
            _pixels(z),
            state.misfit,
            problem.noise_std,
            memory.std_per_norm,
            slope.gain,
            scale.contrast,
            None if is_near else slope.circulant.variation,
            *schedule,
        )
        ahead = z
        if k and not is_near:  # at the last σ the momentum fades, so that the image settles
            ahead = memory.denoised.lerp(z, each(1 + _MOMENTUM / steps.clamp(min=1).to(sigma), z))
        anchor = descend(ahead, dual_scale, removed)
        # A short search gains from going on where it was. But a nonlinear model, linearised at its
        # own fit, keeps fitting noise where it is about to saturate.
        start = z if is_near else z.where(each(slope.has_changed, z), state.image)
        u, residual, misfit, search = _data_step(
            problem, start, anchor, alpha, slope.gain, slope.circulant, memory.search
        )

        tau = _TAU * 2 ** max(-self.sharpness, 0)  # a smoother image fits the data less closely
        is_explained = problem.is_explained((misfit - memory.rounding).clamp(min=0), tau)
        change = squared_distance(u, state.image), _pixels(u), schedule.settled_change
        status = _stopping_rule(misfit, state.misfit, is_explained, sigma, steps, *change)
        memory = Memory(search, z, removed, dual_scale, steps, status, scale, slope, *memory[8:])
        return State(u, residual, misfit, alpha, sigma, warm_start, memory)

    def status(self, problem: Problem, state: State) -> Tensor:
        return state.memory.status

    def _schedule(self, problem: Problem, k: int) -> Schedule:
        schedule = problem.prior.schedule
        if not problem.operator.guesses_well:
            rate = _SLOW_RATE if k < _SLOW_STEPS else _LATE_RATE
            schedule = schedule._replace(first=_FULL, clean_rate=rate, noisy_rate=rate)
        return schedule._replace(weight=schedule.weight * _SHARPNESS_BASE**-self.sharpness)

    def _scale(self, images: Tensor, least: Tensor | None = None) -> Scale:
        """`least` keeps the contrast up where a strong denoiser has flattened the image."""
        darkest, brightest = images.flatten(1).amin(1), images.flatten(1).amax(1)
        contrast = self._contrast(images).clamp(min=least if least is not None else 0)
        return Scale(contrast, darkest, torch.maximum(brightest - darkest, contrast))

    def _contrast(self, images: Tensor) -> Tensor:
        """Never 0."""
        if self.contrast is not None:
            return images.new_full((len(images),), self.contrast or 1)
        return prior.contrast(images)


@elementwise
def _next_strengths(
    sigma: Scalars,
    steps_at_last_sigma: Counts,
    removed_squared: Scalars,
    pixels: float,
    misfit: Scalars,
    noise_std: Scalars,
    std_per_norm: Scalars,
    gain: Scalars,
    contrast: Scalars,
    variation: Scalars | None,
    first: float,
    last: float,
    clean_rate: float,
    noisy_rate: float,
    settled_change: float,
    easy_removal: float,
    weight: float,
    dual_share: float,
) -> tuple[Scalars, Scalars, Scalars, Counts]:
    """σ', α, the dual variable's scale, and the count. The last arguments are a `Schedule`."""
    schedule = Schedule(first, last, clean_rate, noisy_rate, settled_change)
    noise = _noise(noise_std, std_per_norm, misfit)
    least, rate = schedule.descent(noise / gain.sqrt() / contrast)
    least = least * contrast
    lower = least.clamp(rate * sigma, sigma)
    overload = root(removed_squared / pixels) / sigma / easy_removal
    alpha = _damping(weight, noise, lower, gain) * overload.clamp(1, _MOST_OVERLOAD) ** 3
    if variation is not None:
        alpha = alpha.clamp(min=(2.5 * variation**3).clamp(*_LEAST_DAMPING) * gain)
    steps = steps_at_last_sigma + (lower <= _NEARLY_LAST * least)
    return lower, alpha, dual_share * (lower / sigma) ** 2, steps


def _damping(weight: float, noise: Tensor, sigma: Tensor, gain: Tensor) -> Tensor:
    alpha = weight * (noise / sigma) ** 2
    return alpha.clamp(_DAMPING_RANGE[0] * gain, _DAMPING_RANGE[1] * gain)


@elementwise
def _stopping_rule(
    misfit: Scalars,
    last_misfit: Scalars,
    is_explained: Flags,
    sigma: Scalars,
    steps_at_last_sigma: Counts,
    change_squared: Scalars,
    pixels: float,
    settled_change: float,
) -> Counts:
    allowed = settled_change * (1 + steps_at_last_sigma / _PATIENCE) * sigma
    settled = (steps_at_last_sigma > 1) & ((change_squared / pixels).sqrt() <= allowed)
    status = torch.where(misfit > _LEAST_PROGRESS * last_misfit, int(Status.STALLED), RUNNING)
    status = status.masked_fill(is_explained, int(Status.NOISE_LEVEL_REACHED))
    return torch.where(settled, status, RUNNING)


def _data_step(
    problem: Problem,
    start: Tensor,
    anchor: Tensor,
    alpha: Tensor,
    gain: Tensor,
    circulant: Circulant,
    search: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """u, its residual if that had to be worked out, its misfit, and the next search's start."""
    nothing = start.new_empty(len(start), 0)
    if problem.operator.guesses_well:
        u, misfit, search = problem.data_step(start, anchor, alpha, gain, search)
        return u, nothing, misfit, search
    near = Preconditioner(circulant.eigenvalues, start.shape[2:])
    u = problem._short_data_step(Estimate(problem.operator, start, near), anchor, alpha, gain)
    return u, *problem.residual(u), nothing


def rescaled(problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
    """The multiple of the image that fits best, so that the operator's norm does not matter.

    It comes with its misfit.
    """
    operator, measurement = problem.operator, problem.measurement
    predicted = operator(image)
    along = predicted if operator.is_linear else operator.linearize(image)[0](image)
    weighted = measurement.weigh(along)
    factor = ratio(dot(weighted, measurement.data + (along - predicted)), dot(weighted, along), 1.0)
    scaled = each(factor, image) * image
    if operator.is_linear:
        return scaled, measurement.misfit(each(factor, predicted) * predicted)
    before, after = measurement.misfit(predicted), measurement.misfit(operator(scaled))
    is_better = after < before
    return torch.where(each(is_better, image), scaled, image), torch.where(is_better, after, before)


def _slope_at(problem: Problem, image: Tensor, last: _Slope) -> _Slope:
    """The filter stays that of a flat image, where its probe has no chance part."""
    gain, variation = _mean_gain(problem, image), _circulant(problem, image).variation
    has_changed = last.has_changed | ~torch.isclose(gain, last.gain, rtol=1e-3, atol=0)
    return _Slope(gain, last.circulant._replace(variation=variation), has_changed)


def _circulant(problem: Problem, image: Tensor) -> Circulant:
    push, pull = problem.operator.linearize(image)
    return nearest_circulant(lambda x: pull(problem.measurement.weigh(push(x))), image)


def _mean_gain(problem: Problem, image: Tensor) -> Tensor:
    """The mean eigenvalue of G'ᵀWG', by Hutchinson's estimate with one fixed probe. Never 0."""
    pushed = problem.operator.linearize(image)[0](random_signs(image))
    gain = dot(pushed, problem.measurement.weigh(pushed)) / _pixels(image)
    return gain.masked_fill(gain <= 0, 1)


def _noise(noise_std: Tensor, std_per_norm: Tensor, misfit: Tensor) -> Tensor:
    """Taken from the residual while that is large: a δ far too small then does no harm."""
    return torch.maximum(noise_std, _RESIDUAL_SHARE * std_per_norm * root(misfit))


def _pixels(images: Tensor) -> int:
    return math.prod(images.shape[1:])
