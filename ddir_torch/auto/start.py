"""Where the default method starts, and what that shows of the channels."""

import torch
from torch import Tensor
from torch.nn import functional

from ..kernels.vectors import dot, each, ratio
from ..solver.preconditioned import rescaled
from ..solver.problem import Problem

_LEVELS = [2.0**power for power in range(-12, 17, 2)]  # tried for a nonlinear model
_REFINEMENTS = 3
_CLEARLY = 0.999  # a start must fit so much better to take another's place
_COLOUR_CORRELATION = 0.5  # of two channels' coarse edges; photographs have 0.8 and more


def best_start(problem: Problem, guess: Tensor, initial: Tensor | None) -> Tensor:
    """The operator's guess if that is good, or else a constant; `initial` where it fits better."""
    if not problem.operator.guesses_well:
        guess, initial = _best_constant(problem, guess), guess if initial is None else initial
    if initial is None:
        return guess
    with torch.no_grad():
        before, after = (rescaled(problem, problem.project(x))[1] for x in (guess, initial))
    return torch.where(each(after < _CLEARLY * before, guess), initial, guess)


def _best_constant(problem: Problem, like: Tensor) -> Tensor:
    """Never quite zero, where many models have no slope."""
    operator, measurement, ones = problem.operator, problem.measurement, torch.ones_like(like)
    if operator.is_linear:
        return ones  # the method scales it

    def misfit(level: Tensor) -> Tensor:
        with torch.no_grad():
            return measurement.misfit(operator(each(level, like) * ones)).nan_to_num(torch.inf)

    unit = like.new_ones(len(like))
    misfits = torch.stack([misfit(x * unit) for x in _LEVELS])
    # Where the model saturates, it has no slope to follow.
    is_level = torch.isclose(misfits[1:], misfits[:-1], rtol=1e-5, atol=0)
    is_stuck = functional.pad(is_level, (0, 0, 0, 1)) | functional.pad(is_level, (0, 0, 1, 0))
    level = unit.new_tensor(_LEVELS)[misfits.masked_fill(is_stuck, torch.inf).argmin(0)]
    level = level.masked_fill(is_stuck.all(0), 1)
    for _ in range(_REFINEMENTS):  # Gauss–Newton
        flat = each(level, like) * ones
        slope = operator.linearize(flat)[0](ones)
        weighted = measurement.weigh(slope)
        new = level + ratio(dot(weighted, measurement.data - operator(flat)), dot(weighted, slope))
        level = torch.where(misfit(new) < _CLEARLY * misfit(level), new, level)
    return each(level, like) * ones


@torch.no_grad()
def has_colours(problem: Problem, start: Tensor) -> Tensor:
    """Whether each image's three channels share their edges, as a picture's colours do."""
    if not problem.operator.guesses_well:
        flat = rescaled(problem, start.mean((2, 3), keepdim=True).expand_as(start).contiguous())[0]
        push, pull = problem.operator.linearize(flat)
        start, even = pull(problem.residual(flat)[0]), pull(push(torch.ones_like(flat)))
        # Without what each channel's own level explains, which would show the model's gaps.
        shared, own = ((even * x).sum((2, 3), keepdim=True) for x in (start, even))
        start = start - even * ratio(shared, own)
    coarse = functional.avg_pool2d(start, 4, ceil_mode=True)
    edges = torch.cat([coarse.diff(dim=axis).flatten(2) for axis in (2, 3)], 2)
    products = edges @ edges.mT
    norms = products.diagonal(dim1=1, dim2=2).sqrt()
    correlations = ratio(products, norms[:, None] * norms[..., None], 1.0)
    return (correlations.sum((1, 2)) - 3) / 6 > _COLOUR_CORRELATION
