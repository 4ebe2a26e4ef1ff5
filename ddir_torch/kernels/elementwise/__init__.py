"""One kernel for a formula of samples and per-problem scalars, with its sums.

The formula is written once, in plain torch, and its annotations say what each tensor is:

    @elementwise
    def moved(u: Samples, length: Scalars, g: Samples) -> tuple[Samples, Sums]:
        new = u - length * g
        return new, new * new

It is its own reference, and the C++ and Triton kernels are generated from it. It may use the
operations in expression.py, and may branch only on whether an optional argument is None.
"""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import torch
from torch import Tensor

from ..dispatch import Job
from . import cpu
from .expression import COUNTS, FLAGS, NUMBER, SAMPLES, SCALARS, SUMS, Formula, Program, trace

Samples = Annotated[Tensor, SAMPLES]  # (N, ...), or what broadcasts to it
Scalars = Annotated[Tensor, SCALARS]  # (N,), or one for all
Flags = Annotated[Tensor, FLAGS]  # likewise, of bool
Counts = Annotated[Tensor, COUNTS]  # likewise, of int64 below 2²⁴
Sums = Annotated[Tensor, SUMS]  # a result only: samples, of which each problem's sum comes back

Function = TypeVar("Function", bound=Callable[..., Any])

_PROGRAMS: dict[Callable[..., Any], Callable[..., Program]] = {}


def elementwise(function: Function) -> Function:
    """Register `function`. Its first argument is Samples or Scalars; numbers are `float`."""
    signature = inspect.signature(function)
    parameters, returns = signature.parameters.values(), signature.return_annotation
    is_single = get_origin(returns) is not tuple
    inputs = tuple(_kind(parameter.annotation) for parameter in parameters)
    outputs = tuple(map(_kind, [returns] if is_single else get_args(returns)))
    formula = Formula(function.__name__.strip("_"), inputs, outputs)

    def packed(results: Any) -> Any:
        return results[0] if is_single else tuple(results)

    def reference(*arguments: Any) -> Any:
        shape = formula.shape(arguments)
        column = (-1, *[1] * (len(shape) - 1))
        results = function(
            *(
                x if x is None or kind in (SAMPLES, NUMBER) else x.reshape(column)
                for x, kind in zip(arguments, inputs, strict=True)
            )
        )
        pairs = zip([results] if is_single else results, outputs, strict=True)
        return packed([_finished(x, kind, shape) for x, kind in pairs])

    def fake(*arguments: Any) -> Any:
        return packed(formula.empty_outputs(arguments[0], formula.shape(arguments)))

    traced = cache(partial(trace, function, formula))

    def run(backend: Callable[..., list[Tensor]], *arguments: Any) -> Any:
        shape = formula.shape(arguments)
        channels = formula.by_channel(arguments, shape)
        rows = shape if channels is None else (shape[0] * shape[1], *shape[2:])
        if (layout := formula.laid_out(channels or arguments, rows)) is None:
            return NotImplemented
        results = backend(traced(layout[0]), layout[1], rows)
        results = results if channels is None else [x.view(shape) for x in results]
        return results[0] if is_single else tuple(results)

    reference.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[p.replace(annotation=_plain(p.annotation)) for p in parameters],
        return_annotation=Tensor if is_single else tuple[(Tensor,) * len(outputs)],  # type: ignore[misc]
    )
    job = Job(
        formula.name,
        reference,
        fake=fake,
        example=lambda random: tuple(_example(kind, random) for kind in inputs),
        cpu=partial(run, cpu.run),
        triton=partial(run, _run_triton),
        own_dtype=[p.name for p in parameters if _kind(p.annotation) in (FLAGS, COUNTS)],
    )
    _PROGRAMS[job] = lambda given: traced(
        tuple([None if x is None else kind for x, kind in zip(given, inputs, strict=True)])
    )
    return cast(Function, job)


def cpu_address(formula: Callable[..., Any], *arguments: Any) -> int:
    """Of the formula's C++ function for such arguments, so that another kernel can call it."""
    return cpu.address(_PROGRAMS[formula](arguments), arguments[0].dtype)


def _run_triton(*arguments: Any) -> list[Tensor]:
    from . import gpu

    return gpu.run(*arguments)


def _is_optional(annotation: Any) -> bool:
    return type(None) in get_args(annotation)


def _kind(annotation: Any) -> str:
    if _is_optional(annotation):
        annotation = get_args(annotation)[0]
    return NUMBER if annotation is float else get_args(annotation)[1]


def _plain(annotation: Any) -> Any:
    plain: Any = float if _kind(annotation) == NUMBER else Tensor
    return plain | None if _is_optional(annotation) else plain


def _finished(result: Tensor, kind: str, shape: tuple[int, ...]) -> Tensor:
    if kind == SAMPLES:
        return result.expand(shape)
    if kind == SUMS:
        return result.expand(shape).flatten(1).sum(1)
    return (result.long() if kind == COUNTS else result).reshape(-1).expand(shape[0])


def _example(kind: str, random: Callable[..., Tensor]) -> Any:
    if kind == NUMBER:
        return 2.0 + int(4 * random(1).tolist()[0])  # whole, since it may become a count
    if kind == SAMPLES:
        return random(5, 1, 4, 263)  # on a GPU, one whole piece and a part of one
    scalars = random(5)
    return {FLAGS: scalars > 0.5, COUNTS: (4 * scalars).to(torch.int64)}.get(kind, scalars)
