"""The one place that chooses a method, a prior and a noise model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoisers.default import ShippedPrior, default_prior
from ..denoisers.foreign import Denoiser, as_prior
from ..denoisers.prior import Prior, contrast
from ..estimation.noise.terms import GaussianNoise
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
from ..kernels.vectors import as_real
from ..operators.base import Operator
from ..operators.selection import Selection
from ..solver.guided_lucy import GuidedLucy, is_light_only
from ..solver.loop import Loop, Outcome
from ..solver.method import Method
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Bounds, Problem
from ..solver.result import Choice, Status
from ..solver.self_calibrating import SelfCalibrating
from .arguments import initial_guess
from .start import best_start, has_colours

_FAINT = 4 * 2**0.5  # deviations of the noise; at this contrast, the signal has its energy


class Given(NamedTuple):
    """What the caller chose. None leaves it to the plan."""

    method: Method
    fidelity: DataFidelity | None = None
    denoiser: Denoiser | Prior | None = None
    initial: Tensor | None = None
    bounds: Bounds | None = None
    iterations: int | None = None
    verify: bool | None = False


@dataclass(frozen=True)
class Plan:
    """How to solve the problems at `rows`. `problem` and `start` are those of the whole batch."""

    rows: Tensor
    problem: Problem
    start: Tensor
    method: Method
    choice: Choice


def plan(
    operator: Operator, measurement: Measurement, guess: Tensor, batch: Selection, given: Given
) -> list[Plan]:
    """Read the data, and group the problems by how they are to be solved.

    The default method takes Richardson–Lucy's form for specimens, reads the noise as it goes where
    the data did not show it, and denoises channels as colours only if they look so.
    """
    method, is_default = given.method, isinstance(given.method, PreconditionedDDIR)
    problem, prior_name = _posed(operator, measurement, guess, batch, given)
    start = _start(problem, guess, batch, given)
    problem = _calibrated(problem, guess if operator.guesses_well else start, batch, method)
    if problem.measurement.data is not measurement.data:  # it was mended
        if given.initial is None or operator.guesses_well:
            guess = initial_guess(
                operator, problem.measurement.data.unflatten(0, batch.batch or (1,))
            )
        start = _start(problem, guess, batch, given)

    measurement, no = problem.measurement, torch.zeros_like(batch.index, dtype=torch.bool)
    is_unknown = no if measurement.is_level_bound is None else measurement.is_level_bound
    is_specimen = is_apart = no
    if is_default and given.denoiser is None:
        ready = problem.select(guess, batch)
        is_blur = ready.operator.is_blur_of(measurement.data)
        if is_blur and measurement.photons and measurement.nuisance is None:
            is_specimen = measurement.has_photons & is_light_only(ready.operator)
        if start.ndim == 4 and start.shape[1] == 3:
            is_apart = ~has_colours(ready, start)
    elif not is_default and is_unknown.any():
        problem, is_unknown = _with_solved_noise(problem, start, batch, is_unknown), no

    if not operator.guesses_well:
        is_unknown = no | is_unknown.any()

    def plan_for(rows: Tensor, kind: _Kind) -> Plan:
        choice = Choice(
            type(method).__name__, prior_name, kind.noise_model, _advice(operator), kind.is_verified
        )
        if isinstance(method, PreconditionedDDIR) and kind.is_specimen:
            choice = choice._replace(method="GuidedLucy", prior=f"specimen-{start.ndim - 2}d")
            stages = max(GuidedLucy.stages, given.iterations or 0)
            return Plan(rows, problem, start, GuidedLucy(method.sharpness, stages), choice)
        its_problem = problem
        if kind.is_apart:
            assert isinstance(problem.prior, ShippedPrior)
            apart = default_prior(start.device, start.dtype, problem.prior.use, takes_colours=False)
            its_problem = replace(problem, prior=apart)
            choice = choice._replace(prior=f"{apart}, channel by channel")
        its_method = SelfCalibrating(method) if kind.is_unknown else method
        return Plan(rows, its_problem, start, its_method, choice)

    gains = measurement.estimates.get("gain")
    has_gain = no if gains is None else gains[..., 0].amax(1) > 0
    is_verified = no | bool(given.verify)
    if given.verify is None and is_default and operator.guesses_well:
        is_verified = _is_for_measuring(operator, measurement)
    flags = is_specimen, is_apart, is_unknown, measurement.has_photons, has_gain, is_verified
    kinds = [_Kind(*row) for row in torch.stack(flags, 1).tolist()]
    return [
        plan_for(batch.index[[row for row, other in enumerate(kinds) if other == kind]], kind)
        for kind in dict.fromkeys(kinds)
    ]


def run(plans: list[Plan], batch: Selection, loop: Loop, outcome: Outcome | None = None) -> Outcome:
    """Solve every plan with this loop, which takes the plan's method."""
    outcome = Outcome.blank(plans[0].start) if outcome is None else outcome
    for one in plans:
        rows = replace(batch, index=one.rows)
        replace(loop, method=one.method).run(one.problem, one.start, rows, outcome)
    return outcome


class _Kind(NamedTuple):
    is_specimen: bool
    is_apart: bool
    is_unknown: bool
    has_photons: bool
    has_gain: bool
    is_verified: bool

    @property
    def noise_model(self) -> str:
        if self.has_photons:
            return "Poisson-Gaussian"
        return "Gaussian, growing with the signal" if self.has_gain else "Gaussian"


def _posed(
    operator: Operator, measurement: Measurement, guess: Tensor, batch: Selection, given: Given
) -> tuple[Problem, str]:
    """The problem before its data is read, and the prior's name."""
    method, denoiser = given.method, given.denoiser
    if denoiser is None:
        denoiser = method.default_denoiser(operator.bind(guess, batch), measurement.data)
    prior = as_prior(denoiser, guess)
    prior = prior.for_volumes(operator.voxel_size) if operator.spatial_ndim == 3 else prior
    fidelity = method.default_fidelity() if given.fidelity is None else given.fidelity
    name = str(prior) if isinstance(denoiser, ShippedPrior) else _name(denoiser)
    return Problem(operator, fidelity, prior, measurement, given.bounds), name


def _start(problem: Problem, guess: Tensor, batch: Selection, given: Given) -> Tensor:
    if not isinstance(given.method, PreconditionedDDIR):
        return guess if given.initial is None else given.initial
    if problem.operator.guesses_well and given.initial is None:
        return guess
    return best_start(problem.select(guess, batch), guess, given.initial)


def _calibrated(problem: Problem, images: Tensor, batch: Selection, method: Method) -> Problem:
    bound = problem.operator.bind(images, batch)
    try:
        fidelity, calibrated = problem.fidelity.calibrate(bound, problem.measurement, images)
    except RuntimeError as error:
        if "size" in str(error):
            error.add_note(
                f"The batch has {len(images)} problems. A result's fidelity holds an estimate for "
                "each of its own, so it fits a batch of that size, or any if it had one problem."
            )
        raise
    if calibrated.noise_std is None and (method.needs_delta or problem.prior.needs_sigma):
        white, calibrated = GaussianNoise().calibrate(bound, calibrated, images)
        fidelity = white if type(fidelity) is DataFidelity else fidelity
    elif calibrated.noise_std is None:
        calibrated = calibrated.with_noise(images.new_zeros(()))
    return replace(problem, fidelity=fidelity, measurement=calibrated)


@torch.no_grad()
def _with_solved_noise(problem: Problem, start: Tensor, batch: Selection, rows: Tensor) -> Problem:
    """With the noise that the default method finds in these problems, for another method."""
    method, measurement = PreconditionedDDIR(), problem.measurement
    given = Given(method, DataFidelity(), initial=start)
    plans = plan(problem.operator, measurement, start, batch, given)
    found = run(plans, batch, Loop(method, method.max_iterations, batch.needs_lockstep))
    std, delta = (
        found.noise_std.where(rows, problem.noise_std),
        found.delta.where(rows, problem.delta),
    )
    known = replace(measurement, noise_std=std, delta=delta, is_level_bound=found.is_noise_bound)
    return replace(problem, measurement=known)


def _is_for_measuring(operator: Operator, measurement: Measurement) -> Tensor:
    """Scans, volumes, specimens, and pictures that are mostly noise: all but photographs."""
    data, std = measurement.data.detach(), measurement.noise_std
    assert std is not None
    is_faint = contrast(as_real(data)) < _FAINT * std
    return measurement.has_photons | is_faint | (operator.view_axis is not None or data.ndim == 5)


def _advice(operator: Operator) -> str:
    if operator.guesses_well:
        return Status.STALLED.remedy
    other_start = "" if operator.is_linear else ", try another initial"
    return (
        f"the model did not fit the data down to its noise; check it{other_start}, "
        "or give a larger noise level"
    )


def _name(denoiser: object) -> str:
    return getattr(denoiser, "__name__", type(denoiser).__name__)
