"""Carry plans out: the loop, the review of its residual, and the verification."""

from dataclasses import replace

import torch

from ..estimation.residual import AT_THE_BORDER, STRUCTURED, is_structured, misses_the_border
from ..fidelity.base import Estimate
from ..fidelity.measurement import Measurement
from ..kernels.buffers import reusing_memory
from ..operators.selection import Selection
from ..solver.loop import Loop, Outcome
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Problem
from ..solver.result import Status
from ..verification.scrambling import noise_excess
from ..verification.verify import verified
from .plan import Plan, run

_MISREAD = 1.4  # times the deviation that was read
_BLOCK_PIXELS = 2**22  # are verified at a time


def rerun_misread(plans: list[Plan], batch: Selection, loop: Loop, outcome: Outcome) -> None:
    """Solve a scan again if its residual shows clearly more noise than was read in the data.

    Few views hide a correlation along the detector, and the prior makes specks of it. A wrong
    model looks alike, so the first run's doubts stay, and so does its failure.
    """
    for one in plans:
        axis, measurement = one.problem.operator.view_axis, one.problem.measurement
        if axis is None or measurement.is_level_given or not one.choice.is_verified:
            continue
        images, problem = outcome.image[one.rows], _solved(one, outcome)
        excess = noise_excess(problem.select(images, replace(batch, index=one.rows)), images, axis)
        if len(rows := one.rows[excess > _MISREAD]):
            std = outcome.noise_std.index_copy(0, one.rows, outcome.noise_std[one.rows] * excess)
            raised = replace(problem, measurement=measurement.with_noise(std))
            first = outcome.status[rows]
            run([replace(one, rows=rows, problem=raised)], batch, loop, outcome)
            outcome.status[rows] = first.where(first == Status.STALLED, outcome.status[rows])


@torch.no_grad()
def review(plans: list[Plan], batch: Selection, loop: Loop, outcome: Outcome) -> Measurement:
    """The measurement, with the faults and doubts that the residual shows."""
    problem = _solved(plans[0], outcome)
    final = Estimate(problem.select(outcome.image, batch).operator, outcome.image)
    reviewed = problem.fidelity.review(problem.measurement, final)
    if isinstance(loop.method, PreconditionedDDIR) and not problem.operator.guesses_well:
        is_doubted = is_structured(problem.measurement, final) & (outcome.iterations > 0)
        return replace(reviewed, doubts=reviewed.doubts | {STRUCTURED: is_doubted})
    if isinstance(loop.method, PreconditionedDDIR) and problem.operator.mirrors_the_scene:
        is_doubted = misses_the_border(problem.measurement, final) & (outcome.iterations > 0)
        return replace(reviewed, doubts=reviewed.doubts | {AT_THE_BORDER: is_doubted})
    return reviewed


@reusing_memory()
def verify(plans: list[Plan], batch: Selection, outcome: Outcome) -> torch.Tensor | None:
    """Mend the `outcome` of the plans that ask for it, and return the support."""
    if not any(one.choice.is_verified for one in plans):
        return None
    support = torch.zeros_like(outcome.image, dtype=torch.bool)
    for one in (one for one in plans if one.choice.is_verified):
        rows = one.rows[outcome.status[one.rows] != Status.NOT_FINITE]
        size = max(_BLOCK_PIXELS // support[0].numel(), 1)
        for block in rows.split(batch.total if batch.needs_lockstep else size) if len(rows) else ():
            images = outcome.image[block]
            problem = _solved(one, outcome).select(images, replace(batch, index=block))
            outcome.image[block], outcome.misfit[block], support[block] = verified(problem, images)
    return support


def _solved(plan: Plan, outcome: Outcome) -> Problem:
    noise = replace(plan.problem.measurement, noise_std=outcome.noise_std, delta=outcome.delta)
    return replace(plan.problem, measurement=noise)
