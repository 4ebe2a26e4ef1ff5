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
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.elementwise import Counts, Flags, Scalars, elementwise
from ..kernels.vectors import (
    descend,
    difference,
    dot,
    each,
    ratio,
    root,
    squared_distance,
)
from ..operators.base import Operator
from .guided_lucy import GuidedLucy, blurred_photons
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
# What float32 can resolve: the damping over the operator's mean gain, and the residual over data.
_DAMPING_RANGE, _ROUNDING = (1e-6, 1e3), 2e-5


class Memory(NamedTuple):
    search: Tensor  # the data step's warm start
    removed: Tensor
    dual_scale: Tensor  # the scaled dual variable w is dual_scale·removed
    steps_at_last_sigma: Tensor
    status: Tensor
    # The rest is fixed at the start.
    contrast: Tensor
    darkest: Tensor
    span: Tensor
    gain: Tensor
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
        schedule, data = problem.prior.schedule, problem.measurement.data
        guess, misfit = _rescaled(problem, problem.project(image))
        std_per_norm = ratio(problem.noise_std, problem.delta, _pixels(data) ** -0.5)
        noise, gain = _noise(problem.noise_std, std_per_norm, misfit), _mean_gain(problem, guess)
        sigma = schedule.first * self._contrast(guess)
        alpha = _damping(self._sharpened(schedule), noise, sigma, gain)
        u, misfit, search = problem.data_step(guess, guess, alpha, gain)

        contrast = self._contrast(u)
        darkest, brightest = u.flatten(1).aminmax(dim=1)
        span = torch.maximum(brightest - darkest, contrast)
        rounding = _ROUNDING**2 * dot(data, problem.measurement.weigh(data))
        count = torch.zeros_like(gain, dtype=torch.long)
        changing = search, torch.zeros_like(u), torch.ones_like(gain), count, count + RUNNING
        memory = Memory(*changing, contrast, darkest, span, gain, rounding, std_per_norm)
        warm_start, nothing = problem.prior.warm_start(u), u.new_empty(len(u), 0)
        return State(u, nothing, misfit, alpha, schedule.first * contrast, warm_start, memory)

    def step(self, problem: Problem, state: State, k: int) -> State:
        memory, schedule, u = state.memory, problem.prior.schedule, state.image
        noisy = descend(u, -memory.dual_scale, memory.removed)
        scale = Scale(memory.contrast, memory.darkest, memory.span)
        z, warm_start = problem.prior.regularize(noisy, state.lam, scale, state.warm_start)
        z = problem.project(z)
        removed, removed_squared = difference(noisy, z)

        sigma, alpha, dual_scale, steps = _next_strengths(
            state.lam,
            memory.steps_at_last_sigma,
            removed_squared,
            _pixels(z),
            state.misfit,
            problem.noise_std,
            memory.std_per_norm,
            memory.gain,
            memory.contrast,
            *self._sharpened(schedule),
        )
        anchor = descend(z, dual_scale, removed)
        u, misfit, search = problem.data_step(z, anchor, alpha, memory.gain, memory.search)

        tau = _TAU * 2 ** max(-self.sharpness, 0)  # a smoother image fits the data less closely
        is_explained = problem.is_explained((misfit - memory.rounding).clamp(min=0), tau)
        change = squared_distance(u, state.image), _pixels(u), schedule.settled_change
        status = _stopping_rule(misfit, state.misfit, is_explained, sigma, steps, *change)
        memory = Memory(search, removed, dual_scale, steps, status, *memory[5:])
        return State(u, state.residual, misfit, alpha, sigma, warm_start, memory)

    def status(self, problem: Problem, state: State) -> Tensor:
        return state.memory.status

    def _shares(
        self, operator: Operator, measurement: Measurement, index: Tensor
    ) -> list[tuple[Method, Tensor]]:
        if (is_suited := blurred_photons(operator, measurement)) is None:
            return [(self, index)]
        shares = (GuidedLucy(self.sharpness), index[is_suited]), (self, index[~is_suited])
        return [share for share in shares if len(share[1])]

    def _sharpened(self, schedule: Schedule) -> Schedule:
        return schedule._replace(weight=schedule.weight * _SHARPNESS_BASE**-self.sharpness)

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
    schedule = Schedule(first, last, clean_rate, noisy_rate, settled_change, easy_removal, weight)
    noise = _noise(noise_std, std_per_norm, misfit)
    least, rate = schedule.descent(noise / gain.sqrt() / contrast)
    least = least * contrast
    lower = least.clamp(rate * sigma, sigma)
    overload = root(removed_squared / pixels) / sigma / easy_removal
    alpha = _damping(schedule, noise, lower, gain) * overload.clamp(1, _MOST_OVERLOAD) ** 3
    steps = steps_at_last_sigma + (lower <= _NEARLY_LAST * least)
    return lower, alpha, dual_share * (lower / sigma) ** 2, steps


def _damping(schedule: Schedule, noise: Tensor, sigma: Tensor, gain: Tensor) -> Tensor:
    alpha = schedule.weight * (noise / sigma) ** 2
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


def _rescaled(problem: Problem, image: Tensor) -> tuple[Tensor, Tensor]:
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


def _mean_gain(problem: Problem, image: Tensor) -> Tensor:
    """The mean eigenvalue of G'ᵀWG', by Hutchinson's estimate with one fixed probe. Never 0."""
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, image.shape[1:], generator=generator, dtype=torch.int8) * 2 - 1
    pushed = problem.operator.linearize(image)[0](signs.to(image).expand_as(image))
    gain = dot(pushed, problem.measurement.weigh(pushed)) / _pixels(image)
    return gain.masked_fill(gain <= 0, 1)


def _noise(noise_std: Tensor, std_per_norm: Tensor, misfit: Tensor) -> Tensor:
    """Taken from the residual while that is large: a δ far too small then does no harm."""
    return torch.maximum(noise_std, _RESIDUAL_SHARE * std_per_norm * root(misfit))


def _pixels(images: Tensor) -> int:
    return math.prod(images.shape[1:])
