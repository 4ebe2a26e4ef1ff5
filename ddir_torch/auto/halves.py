"""Solve a batch in halves when its set-up, which the loop cannot split, outgrows a GPU's memory."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..checks import per_problem
from ..fidelity.base import DataFidelity
from ..operators.base import Operator
from ..operators.selection import Selection, as_batch
from ..solver.result import History, Result

_WHOLE = (
    "The batch was not split, since a callback or the operator needs all its problems at once; "
    "pass fewer."
)


class Problems(NamedTuple):
    """The arguments of `reconstruct` that may differ from problem to problem."""

    data: Tensor
    weights: Tensor | None
    initial: Tensor | None
    truth: Tensor | None
    delta: float | Sequence[float] | Tensor | None
    noise_std: float | Sequence[float] | Tensor | None
    fidelity: DataFidelity | None


def in_halves(
    solve: Callable[[Problems], Result], model: Operator, problems: Problems, may_split: bool
) -> Result:
    """`solve(problems)`. A joined result has no `fidelity`, as each half has its own."""
    ndim = model.spatial_ndim
    batch = problems.data.shape[: -ndim - 1]
    try:
        return solve(problems)
    except torch.OutOfMemoryError as error:
        if batch.numel() == 1:
            raise
        message = str(error)
    # Only here has the error let go of its tensors.
    if not (may_split and _treats_alike(model, problems)):
        raise torch.OutOfMemoryError(f"{message} {_WHOLE}")
    axis = next(axis for axis, length in enumerate(batch) if length > 1)
    halves = torch.arange(batch[axis], device="cpu").tensor_split(2)
    results = [in_halves(solve, model, _part(problems, axis, x, ndim), True) for x in halves]
    if any(result.psf is not None for result in results):
        results = [_with_psf(result, model, problems.data) for result in results]
    return _joined(results, axis)


def _treats_alike(model: Operator, problems: Problems) -> bool:
    ndim = model.spatial_ndim
    data = as_batch(problems.data, ndim)[:1]
    try:
        given = problems.initial
        image = model.initial_guess(data) if given is None else as_batch(given, ndim)[:1]
        return len(model(image)) == 1
    except (ValueError, RuntimeError):
        return False


def _part(problems: Problems, axis: int, rows: Tensor, ndim: int) -> Problems:
    data, fidelity = problems.data, problems.fidelity
    batch = data.shape[: -ndim - 1]

    def taken(values: Tensor | None, own_axes: int = ndim + 1) -> Tensor | None:
        place = axis - len(batch) - own_axes
        if values is None or values.ndim < -place or values.shape[place] == 1:
            return values
        return values.narrow(place, int(rows[0]), len(rows))

    def level(name: str) -> Tensor | None:
        value = getattr(problems, name)
        return None if value is None else taken(per_problem(name, value, data, ndim), 0)

    index = taken(torch.arange(batch.numel(), device=data.device).view(batch), 0)
    assert index is not None
    tensors: Any = map(taken, problems[:4])
    chosen = fidelity and fidelity.select(index.flatten())
    return Problems._make([*tensors, level("delta"), level("noise_std"), chosen])


def _with_psf(result: Result, model: Operator, data: Tensor) -> Result:
    """With the operator's own PSF if none was corrected."""
    if result.psf is not None:
        return result
    image = model.initial_guess(as_batch(data, model.spatial_ndim)[:1])
    psf = model.bind(image, Selection.all_of(image, model.spatial_ndim)).bound_psf()
    assert psf is not None
    return replace(result, psf=psf[0].expand(*result.status.shape, *psf.shape[1:]))


def _joined(results: list[Result], axis: int) -> Result:
    counts = [result.status.shape[axis] for result in results]

    def joined(parts: list[Any]) -> Any:
        """A half that lacks a tensor has zeros there."""
        some = next((part for part in parts if part is not None), None)
        if isinstance(some, dict):
            names = dict.fromkeys(name for part in parts for name in part)
            return {name: joined([part.get(name) for part in parts]) for name in names}
        if isinstance(some, History):
            steps = max(part.mu.shape[-1] for part in parts)
            padded = [_lengthened(part, steps) for part in parts]
            return History(*(joined([vars(x)[f.name] for x in padded]) for f in fields(History)))
        if not isinstance(some, Tensor):
            return None
        firsts = [(some.new_zeros(()) if x is None else x.narrow(axis, 0, 1)) for x in parts]
        shape = torch.broadcast_tensors(*firsts)[0].shape
        spread = [
            (first if x is None else x).expand(*shape[:axis], count, *shape[axis + 1 :])
            for x, first, count in zip(parts, firsts, counts, strict=True)
        ]
        return torch.cat(spread, axis)

    names = {f.name for f in fields(Result)} - {"parameters", "parameter_errors"}  # one set for all
    return replace(results[0], **{n: joined([vars(x)[n] for x in results]) for n in names})


def _lengthened(history: History, steps: int) -> History:
    more = steps - history.mu.shape[-1]

    def padded(values: Tensor | None, is_held: bool) -> Any:
        if values is None or not is_held:
            return None if values is None else functional.pad(values, (0, more))
        return torch.cat([values, values[..., -1:].expand(*values.shape[:-1], more)], -1)

    held = ("residual_norm", "error")
    return History(*(padded(values, name in held) for name, values in vars(history).items()))
