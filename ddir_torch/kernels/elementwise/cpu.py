"""Write and run the C++ kernel of a formula."""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import native
from .expression import COUNTS, FLAGS, NUMBER, SAMPLES, SCALARS, SPELLINGS, SUMS, Program

_TYPES = {SAMPLES: "real", SCALARS: "real", SUMS: "real", FLAGS: "bool", COUNTS: "i64"}
_KERNEL = """#include "elementwise.h"

extern "C" void formula({parameters}, i64 problems, i64 size, int threads) {{
  const i64 pieces = max<i64>(ceil_div(size, PIECE), 1), tasks = problems * pieces;
  if (problems * size < 4 * PIECE) threads = 1;
  Scratch partial({sums} * tasks);
  PARALLEL SHARED_LOOP for (i64 task = 0; task < tasks; task++) {{
    const i64 problem = task / pieces, first = task % pieces * PIECE;
    {before}
    auto body = [&](i64 i, i64 count, int chain) __attribute__((always_inline)) {{
    {body}
    }};
    for_vectors(first, min(first + PIECE, size), body);
    {after}
  }}
  {last}
}}
"""


def run(program: Program, arguments: Sequence[Any], shape: tuple[int, ...]) -> list[Tensor]:
    outputs = program.formula.empty_outputs(like := arguments[0], shape)
    flat = *arguments, *outputs, shape[0], math.prod(shape[1:])
    native.run(_library(program, like.dtype), "formula", flat)
    return outputs


@functools.cache
def address(program: Program, dtype: torch.dtype) -> int:
    return ctypes.cast(_library(program, dtype).formula, ctypes.c_void_p).value or 0


@functools.cache
def _library(program: Program, dtype: torch.dtype) -> ctypes.CDLL:
    return native.build(program.formula.name, _source(program), dtype)


def _source(program: Program) -> str:
    parameters, before, body, after, last = [], [], [], [], []  # type: ignore[var-annotated]
    for x in program.lines:
        if x.operation in SPELLINGS:
            value = SPELLINGS[x.operation].cpp.format(*x.operands)
        elif x.operation == NUMBER:
            parameters.append(f"double {x}_in")
            value = f"splat({x}_in)"
        else:
            parameters.append(f"const {_TYPES[x.operation]}* {x}_in, i64 {x}_stride")
            before.append(f"const auto* const {x}_at = {x}_in + problem * {x}_stride;")
            value = f"load_some({x}_at + i, count)" if x.per_sample else f"splat(*{x}_at)"
            value += " != 0" if x.is_flag else ""
        (body if x.per_sample else before).append(f"const auto {x} = {value};")
    for i, (x, kind) in enumerate(zip(program.results, program.formula.outputs, strict=True)):
        parameters.append(f"{_TYPES[kind]}* out{i}")
        if kind == SAMPLES:
            before.append(f"real* const to{i} = out{i} + problem * size;")
            body.append(f"store_some(to{i} + i, {x}, count);")
        elif kind == SUMS:
            partial = f"partial + {len(last)} * tasks"
            before.append(f"Vec sum{i}[2] = {{}};")
            body.append(f"sum{i}[chain] += first_lanes({x}, count);")
            after.append(f"({partial})[task] = sum_lanes(sum{i}[0] + sum{i}[1]);")
            last.append(f"add_up({partial}, out{i}, problems, pieces);")
        else:
            after.append(f"if (!first) out{i}[problem] = {x}[0];")
    parts = {"before": before, "body": body, "after": after, "last": last}
    code = {name: "\n    ".join(lines) for name, lines in parts.items()}
    return _KERNEL.format(parameters=", ".join(parameters), sums=len(last), **code)
