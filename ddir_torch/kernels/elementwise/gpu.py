"""Write and launch the Triton kernel of a formula."""

import functools
import linecache
import math
from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ..launch import add_up, aligned, is_aligned, kernel, launch
from .expression import FLAGS, NUMBER, SAMPLES, SPELLINGS, SUMS, Program

_BLOCK = 1024
# A whole piece at an aligned address moves in vectors, and any other sample by sample. Sums round
# differently in the two, so the choice does not depend on a problem's place in its batch.
_KERNEL = """
def body({names}, partial, problems, size, pieces, BLOCK: tl.constexpr, WHOLE: tl.constexpr):
    real: tl.constexpr = v0_in.dtype.element_ty
    task = tl.program_id(0).to(tl.int64)
    problem, piece = task // pieces, task % pieces
    i = piece * BLOCK + tl.arange(0, BLOCK)
    inside = tl.full((BLOCK,), True, tl.int1) if WHOLE else i < size
    {body}

def {name}({parameters}, partial, problems, size, pieces, BLOCK: tl.constexpr):
    is_whole = (tl.program_id(0) % pieces + 1).to(tl.int64) * BLOCK <= size
    if is_whole & (size % 4 == 0) & {are_aligned}:
        body({names}, partial, problems, size, pieces, BLOCK, True)
    else:
        body({names}, partial, problems, size, pieces, BLOCK, False)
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
    scope: dict[str, Any] = {
        "tl": tl,
        "aligned": aligned,
        "is_aligned": is_aligned,
        "__name__": __name__,
    }
    exec(compile(source, file, "exec"), scope)
    scope["body"] = triton.jit(scope["body"])
    return kernel(scope[name])


def _source(program: Program) -> str:
    parameters: list[str] = []
    body, samples, sums = [], [], 0

    def address(pointer: str, stride: str) -> str:
        samples.append(pointer)
        start = f"{pointer} + problem * {stride}"
        return f"(aligned({start}) if WHOLE else {start}) + i"

    for x in program.lines:
        if x.operation in SPELLINGS:
            value = SPELLINGS[x.operation].triton.format(*x.operands)
        elif x.operation == NUMBER:
            parameters.append(f"{x}_in: tl.float64")
            value = f"tl.full((), {x}_in, real)"
        else:
            parameters += f"{x}_in", f"{x}_stride"
            if x.per_sample:
                value = f"tl.load({address(f'{x}_in', f'{x}_stride')}, inside, 0)"
            else:
                value = f"tl.load({x}_in + problem * {x}_stride)"
            value += " != 0" if x.operation == FLAGS else ".to(real)"
        body.append(f"{x} = {value}")
    for n, (x, kind) in enumerate(zip(program.results, program.formula.outputs, strict=True)):
        if kind == SUMS:
            total = f"tl.sum(tl.where(inside, {x}, 0))"
            body.append(f"tl.store(partial + {sums} * problems * pieces + task, {total})")
            sums += 1
            continue
        parameters.append(f"out{n}")
        if kind == SAMPLES:
            body.append(f"tl.store({address(f'out{n}', 'size')}, {x}, inside)")
        else:
            body.append(f"tl.store(out{n} + problem, {x}, piece == 0)")
    return _KERNEL.format(
        name=program.formula.name,
        parameters=", ".join(parameters),
        names=", ".join(parameter.partition(":")[0] for parameter in parameters),
        are_aligned=" & ".join(f"is_aligned({pointer})" for pointer in samples) or "False",
        body="\n    ".join(body),
    )
