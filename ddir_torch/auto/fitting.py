"""`reconstruct(fit=...)`: a copy of the caller's model, with the data's own parameters."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..checks import check_images
from ..denoisers.default import default_prior
from ..estimation.parameters.likelihood import Likelihood
from ..estimation.parameters.search import likeliest
from ..fidelity.base import DataFidelity
from ..kernels.precision import full_precision
from ..operators.base import Map, Operator
from ..operators.selection import Selection
from ..solver.preconditioned import rescaled
from ..solver.problem import Problem
from . import arguments
from .shapes import in_solver_shapes
from .start import best_start

_MOST_VALUES = 64  # each costs a solve in every step
_ENOUGH_SAMPLES = 2**15  # more problems of a batch add time, and little certainty


class Fitted(NamedTuple):
    operator: Map
    parameters: dict[str, Tensor]
    errors: dict[str, Tensor]


@torch.inference_mode(False)
@torch.no_grad()
def fitted(
    operator: Map,
    data: Tensor,
    fit: bool | str | Sequence[str],
    weights: Tensor | None,
    initial: Tensor | None,
    ndim: int | None,
) -> Fitted:
    """The arguments are those of `reconstruct`."""
    if fit is False:
        return Fitted(operator, {}, {})
    operator, parameters = _with_own_parameters(operator, fit)
    sizes = [parameter.numel() for parameter in parameters.values()]
    given = [x.detach().cpu().double().flatten() for x in parameters.values()]
    # A parameter's size is all that tells its unit.
    scales = torch.cat([(x.abs().max() if x.any() else x.new_ones(())).expand_as(x) for x in given])

    def by_name(theta: Tensor) -> dict[str, Tensor]:
        parts = zip(parameters.items(), (theta * scales).split(sizes), strict=True)
        return {name: part.view(like.shape).to(like.dtype).to(like) for (name, like), part in parts}

    def assign(theta: Tensor) -> None:
        for name, values in by_name(theta).items():
            parameters[name].data.copy_(values)

    model, data, weights, initial, _ = in_solver_shapes(operator, data, weights, initial, ndim)
    check_images("data", data, allow_complex=True, spatial_ndim=model.spatial_ndim)
    with full_precision(data.device):
        problem, flat, part = _part_of(model, data, weights, initial)

        def model_at(theta: Tensor) -> Operator:
            assign(theta)
            return model.bind(flat, part)

        starts = torch.tensor([0, *sizes], device="cpu").cumsum(0).tolist()
        lone = [start for start, x in zip(starts, given, strict=False) if len(x) == 1 and x.any()]
        likelihood = Likelihood(model_at, problem.measurement, flat)
        values, errors = likeliest(likelihood, torch.cat(given) / scales, lone)
    assign(values)
    return Fitted(operator, by_name(values), by_name(errors))


def _part_of(
    model: Operator, data: Tensor, weights: Tensor | None, initial: Tensor | None
) -> tuple[Problem, Tensor, Selection]:
    """Enough of the finite problems, spread over the batch, and the images to start from."""
    measurement = arguments.measurement_of(data, weights, None, None, model.spatial_ndim)
    batch = Selection.all_of(data, model.spatial_ndim)
    first = arguments.first_images(model, measurement.data.view(data.shape), initial, batch)
    rows = batch.index[measurement.data.isfinite().flatten(1).all(1)]
    if not len(rows):
        raise ValueError("the data to fit holds NaN or infinity; give those samples a weight of 0")
    model.bind(first, batch)
    if not batch.needs_lockstep:  # or else the problems may have parameters of their own
        rows = rows[:: max(len(rows) * measurement.data[0].numel() // _ENOUGH_SAMPLES, 1)]
    part, first = replace(batch, index=rows), first[rows]
    prior = default_prior(first.device, first.dtype, "any")
    problem = Problem(model, DataFidelity(), prior, measurement.with_noise(first.new_ones(())))
    problem = problem.select(first, part)
    start = best_start(problem, first, None if initial is None else first)
    if model.guesses_well:
        start = torch.ones_like(start)
    return problem, rescaled(problem, start)[0], part


def _with_own_parameters(
    operator: Map, fit: bool | str | Sequence[str]
) -> tuple[Map, dict[str, nn.Parameter]]:
    """A copy that shares every tensor but the parameters to fit, and those."""
    if not isinstance(operator, nn.Module):
        raise TypeError(
            f"fit needs an nn.Module that holds nn.Parameters, not a {type(operator).__name__}"
        )
    known = dict(operator.named_parameters())
    if fit is True:
        names = [name for name, parameter in known.items() if parameter.requires_grad]
    elif isinstance(fit, str | list | tuple):
        names = [fit] if isinstance(fit, str) else list(fit)
    else:
        raise TypeError(f"fit must be True, False or a list of parameters' names, not {fit!r}")
    has = f"the operator's parameters are {', '.join(known)}" if known else "the operator has none"
    if not names:
        raise ValueError(f"there is no nn.Parameter to fit that requires gradients; {has}")
    for name in names:
        if name not in known:
            raise ValueError(f"there is no parameter {name!r} to fit; {has}")
        if not (known[name].is_floating_point() and known[name].isfinite().all()):
            raise ValueError(f"the parameter {name!r} must be real and finite to be fitted")
    if (count := sum(known[name].numel() for name in set(names))) > _MOST_VALUES:
        raise ValueError(
            f"{', '.join(names)} hold {count} values, and at most {_MOST_VALUES} can be fitted; "
            "name fewer in fit=[...], or use estimate_psf for a PSF's taps"
        )
    own = {name: nn.Parameter(known[name].detach().clone(), requires_grad=False) for name in names}
    shared = {id(x): x for x in (*operator.parameters(), *operator.buffers())}
    return copy.deepcopy(operator, shared | {id(known[name]): own[name] for name in own}), own
