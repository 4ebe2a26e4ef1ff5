"""Write and launch the Triton kernel of a formula."""

import functools
import linecache
import math
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import add_up, kernel, launch
from .expression import FLAGS, NUMBER, SAMPLES, SPELLINGS, SUMS, Program

_BLOCK = 1024
_KERNEL = """def {name}({parameters}, partial, problems, size, pieces, BLOCK: tl.constexpr):
    real: tl.constexpr = v0_in.dtype.element_ty
    task = tl.program_id(0).to(tl.int64)
    problem, piece = task // pieces, task % pieces
    i = piece * BLOCK + tl.arange(0, BLOCK)
    inside = i < size
    {body}
"""


def run(program: Program, arguments: Sequence[Any], shape: tuple[int, ...]) -> list[Tensor]:
    formula, like = program.formula, arguments[0]
    count, size, sums = shape[0], math.prod(shape[1:]), formula.outputs.count(SUMS)
    pairs = list(zip(formula.empty_outputs(like, shape), formula.outputs, strict=True))
    pieces = triton.cdiv(size, _BLOCK)
    partial = like.new_empty(sums, count, pieces) if sums else None
    stored = [out for out, kind in pairs if kind != SUMS]
    flat = *arguments, *stored, partial, count, size, pieces
    launch(_kernel(program), count * pieces, *flat, BLOCK=_BLOCK, num_warps=8)
    totals = iter(() if partial is None else add_up(partial).unbind())
    return [next(totals) if kind == SUMS else out for out, kind in pairs]


@functools.cache
def _kernel(program: Program) -> Any:
    name, source = program.formula.name, _source(program)
    file = f"<ddir_torch formula {name} {id(program)}>"
    linecache.cache[file] = len(source), None, source.splitlines(True), file  # Triton reads it back
    scope = {"tl": tl, "__name__": __name__}
    exec(compile(source, file, "exec"), scope)
    return kernel(scope[name])


def _source(program: Program) -> str:
    parameters, body, sums = [], [], 0
    for x in program.lines:
        if x.operation in SPELLINGS:
            value = SPELLINGS[x.operation].triton.format(*x.operands)
        elif x.operation == NUMBER:
            parameters.append(f"{x}_in: tl.float64")
            value = f"tl.full((), {x}_in, real)"
        else:
            parameters.append(f"{x}_in, {x}_stride")
            within = " + i, inside, 0" if x.per_sample else ""
            value = f"tl.load({x}_in + problem * {x}_stride{within})"
            value += " != 0" if x.operation == FLAGS else ".to(real)"
        body.append(f"{x} = {value}")
    for n, (x, kind) in enumerate(zip(program.results, program.formula.outputs, strict=True)):
        if kind == SUMS:
            total = f"tl.sum(tl.where(inside, {x}, 0))"
            body.append(f"tl.store(partial + {sums} * problems * pieces + task, {total})")
            sums += 1
            continue
        parameters.append(f"out{n}")
        place = (
            f"problem * size + i, {x}, inside" if kind == SAMPLES else f"problem, {x}, piece == 0"
        )
        body.append(f"tl.store(out{n} + {place})")
    name = program.formula.name
    return _KERNEL.format(name=name, parameters=", ".join(parameters), body="\n    ".join(body))
