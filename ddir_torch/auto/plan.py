"""The one place that chooses a method, a prior and a noise model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoisers.default import ShippedPrior, default_prior
from ..denoisers.foreign import Denoiser, as_prior
from ..denoisers.prior import Prior
from ..estimation.noise.terms import GaussianNoise
from ..fidelity.base import DataFidelity
from ..fidelity.measurement import Measurement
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


class Given(NamedTuple):
    """What the caller chose. None leaves it to the plan."""

    method: Method
    fidelity: DataFidelity | None = None
    denoiser: Denoiser | Prior | None = None
    initial: Tensor | None = None
    bounds: Bounds | None = None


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
    problem, guess, prior_name = _calibrated(operator, measurement, guess, batch, given)
    method, measurement = given.method, problem.measurement
    no = torch.zeros_like(batch.index, dtype=torch.bool)
    is_unknown = no if measurement.is_level_bound is None else measurement.is_level_bound
    is_specimen = is_apart = no
    if isinstance(method, PreconditionedDDIR):
        ready, is_free = problem.select(guess, batch), given.denoiser is None
        start, is_blur = (
            best_start(ready, guess, given.initial),
            ready.operator.is_blur_of(measurement.data),
        )
        if is_free and is_blur and measurement.photons and measurement.nuisance is None:
            is_specimen = measurement.has_photons & is_light_only(ready.operator)
        if is_free and start.ndim == 4 and start.shape[1] == 3:
            is_apart = ~has_colours(ready, start)
    else:
        start = guess if given.initial is None else given.initial
        if is_unknown.any():
            problem, is_unknown = _with_solved_noise(problem, start, batch, is_unknown), no

    def plan_for(rows: Tensor, kind: _Kind) -> Plan:
        choice = Choice(type(method).__name__, prior_name, kind.noise_model, _advice(operator))
        if isinstance(method, PreconditionedDDIR) and kind.is_specimen:
            choice = choice._replace(method="GuidedLucy", prior=f"specimen-{start.ndim - 2}d")
            return Plan(rows, problem, start, GuidedLucy(method.sharpness), choice)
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
    flags = torch.stack([is_specimen, is_apart, is_unknown, measurement.has_photons, has_gain], 1)
    kinds = [_Kind(*row) for row in flags.tolist()]
    return [
        plan_for(batch.index[[row for row, other in enumerate(kinds) if other == kind]], kind)
        for kind in dict.fromkeys(kinds)
    ]


def run(plans: list[Plan], batch: Selection, loop: Loop) -> Outcome:
    """Solve every plan with this loop, which takes the plan's method."""
    outcome = Outcome.blank(plans[0].start)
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

    @property
    def noise_model(self) -> str:
        if self.has_photons:
            return "Poisson-Gaussian"
        return "Gaussian, growing with the signal" if self.has_gain else "Gaussian"


def _calibrated(
    operator: Operator, measurement: Measurement, guess: Tensor, batch: Selection, given: Given
) -> tuple[Problem, Tensor, str]:
    """The problem, the operator's guess once the data is mended, and the prior's name."""
    method, bound, denoiser = given.method, operator.bind(guess, batch), given.denoiser
    denoiser = method.default_denoiser(bound, measurement.data) if denoiser is None else denoiser
    prior = as_prior(denoiser, guess)
    prior = prior.for_volumes(operator.voxel_size) if operator.spatial_ndim == 3 else prior
    fidelity = method.default_fidelity() if given.fidelity is None else given.fidelity
    try:
        fidelity, calibrated = fidelity.calibrate(bound, measurement, guess)
    except RuntimeError as error:
        if "size" in str(error):
            error.add_note(
                f"The batch has {len(guess)} problems. A result's fidelity holds an estimate for "
                "each of its own, so it fits a batch of that size, or any if it had one problem."
            )
        raise
    if calibrated.noise_std is None and (method.needs_delta or prior.needs_sigma):
        white, calibrated = GaussianNoise().calibrate(bound, calibrated, guess)
        fidelity = white if type(fidelity) is DataFidelity else fidelity
    elif calibrated.noise_std is None:
        calibrated = calibrated.with_noise(guess.new_zeros(()))
    if calibrated.data is not measurement.data and (given.initial is None or operator.guesses_well):
        guess = initial_guess(operator, calibrated.data.unflatten(0, batch.batch or (1,)))
    name = str(prior) if isinstance(denoiser, ShippedPrior) else _name(denoiser)
    return Problem(operator, fidelity, prior, calibrated, given.bounds), guess, name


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
