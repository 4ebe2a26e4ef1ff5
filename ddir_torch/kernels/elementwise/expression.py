"""A formula traced into lines, and how C++ and Triton spell each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partialmethod
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import buffers

SAMPLES, SCALARS, FLAGS, COUNTS, SUMS, NUMBER = (
    "samples",
    "scalars",
    "flags",
    "counts",
    "sums",
    "number",
)
Kinds = tuple[str | None, ...]  # None for an argument that is not given
_DTYPES = {FLAGS: torch.bool, COUNTS: torch.int64}


class Spelling(NamedTuple):
    cpp: str
    triton: str


_INFIX = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&", "or": "|"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_KEEPING_NAN = "tl.PropagateNan.ALL"
SPELLINGS = {
    **{name: Spelling(*[f"{{0}} {s} {{1}}"] * 2) for name, s in (_INFIX | _COMPARISONS).items()},
    "neg": Spelling("-{0}", "-{0}"),
    "invert": Spelling("~{0}", "~{0}"),
    "abs": Spelling("magnitude({0})", "tl.abs({0})"),
    "sqrt": Spelling("root({0})", "tl.sqrt({0})"),
    "exp": Spelling("exponential({0})", "tl.exp({0})"),
    "log": Spelling("logarithm({0})", "tl.log({0})"),
    "minimum": Spelling("least({0}, {1})", f"tl.minimum({{0}}, {{1}}, {_KEEPING_NAN})"),
    "maximum": Spelling("most({0}, {1})", f"tl.maximum({{0}}, {{1}}, {_KEEPING_NAN})"),
    "where": Spelling("{0} ? {1} : {2}", "tl.where({0}, {1}, {2})"),
    "constant": Spelling("splat({0})", "tl.full((), {0}, real)"),
    "infinity": Spelling("splat(__builtin_inf())", "tl.full((), float('inf'), real)"),
}
_LOGICAL = ("and", "or", "invert")


class Formula(NamedTuple):
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def shape(self, arguments: Sequence[Any]) -> tuple[int, ...]:
        """That of the samples, or (N,) if there are none."""
        shape, count = None, 1
        for argument, kind in zip(arguments, self.inputs, strict=True):
            if argument is None or kind == NUMBER:
                continue
            if kind != SAMPLES:
                count = argument.numel() if count == 1 else count
            elif shape is None:
                shape = argument.shape
            elif argument.shape != shape:  # torch.broadcast_shapes would import SymPy
                sides = zip_longest(reversed(shape), reversed(argument.shape), fillvalue=1)
                shape = tuple(b if a == 1 else a for a, b in sides)[::-1]
        return (count,) if shape is None else (count if shape[0] == 1 else shape[0], *shape[1:])

    def empty_outputs(self, like: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
        return [
            buffers.empty(like, shape)
            if kind == SAMPLES
            else like.new_empty(shape[0], dtype=_DTYPES.get(kind))
            for kind in self.outputs
        ]

    def laid_out(
        self, arguments: Sequence[Any], shape: tuple[int, ...]
    ) -> tuple[Kinds, list[Any]] | None:
        """What each argument is read as, and those given, each tensor with its problems' stride.

        None if they are not of their kinds.
        """
        kinds: list[str | None] = []
        flat: list[Any] = []
        count, size = shape[0], math.prod(shape[1:])
        for x, kind in zip(arguments, self.inputs, strict=True):
            if x is None:
                kinds.append(None)
                continue
            if kind == NUMBER:
                flat.append(float(x))
            elif kind != SAMPLES:
                if (rows := x.numel()) not in (1, count) or (
                    kind != SCALARS and x.dtype is not _DTYPES[kind]
                ):
                    return None
                flat += x, int(rows > 1)
            elif x.shape == shape:
                flat += x, size
            elif x.shape == (1, *shape[1:]):
                flat += x, 0
            elif x.numel() == 1 or x.shape == (count, *[1] * (len(shape) - 1)):
                kind = SCALARS
                flat += x, int(x.numel() > 1)
            else:
                flat += x.expand(shape).contiguous(), size
            kinds.append(kind)
        return tuple(kinds), flat

    def by_channel(self, arguments: Sequence[Any], shape: tuple[int, ...]) -> list[Any] | None:
        """With each channel as a problem, if that spares spreading out a value for each channel."""
        if len(shape) < 3 or shape[1] == 1 or {*self.inputs, *self.outputs} - {SAMPLES, NUMBER}:
            return None
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        if any(x.ndim != len(shape) for x in tensors) or not any(
            x.shape[1] > 1 and x.shape[2:].numel() == 1 for x in tensors
        ):
            return None
        return [
            x.expand(*shape[:2], *x.shape[2:]).flatten(0, 1).contiguous()
            if isinstance(x, Tensor)
            else x
            for x in arguments
        ]


@dataclass(eq=False)
class Program:
    """Line i defines the variable vi. The arguments that are given come first."""

    formula: Formula
    lines: list["Symbol"] = field(default_factory=list)
    results: list["Symbol"] = field(default_factory=list)

    def emit(self, operation: str, *operands: Any) -> "Symbol":
        """Flags count as 0 and 1 where numbers are wanted."""
        flags = len(operands) if operation in _LOGICAL else operation == "where"
        symbols = [x if i < flags else self.number(x) for i, x in enumerate(operands)]
        is_flag = operation in _LOGICAL or operation in _COMPARISONS
        return Symbol(self, operation, symbols, is_flag, any(x.per_sample for x in symbols))

    def number(self, x: Any) -> "Symbol":
        if isinstance(x, Symbol):
            return self.emit("where", x, 1, 0) if x.is_flag else x
        if x != x:
            return self.emit("sub", self.number(torch.inf), torch.inf)
        if abs(x) == torch.inf:
            infinity = Symbol(self, "infinity", [], False, False)
            return infinity if x > 0 else self.emit("neg", infinity)
        return Symbol(self, "constant", [float(x)], False, False)


class Symbol:
    """Stands for a tensor, and records its uses. An argument's operation is its kind."""

    def __init__(
        self, program: Program, operation: str, operands: list[Any], is_flag: bool, per_sample: bool
    ) -> None:
        self.program, self.operation, self.operands = program, operation, operands
        self.is_flag, self.per_sample = is_flag, per_sample
        self.name = f"v{len(program.lines)}"
        program.lines.append(self)

    def __str__(self) -> str:
        return self.name

    def __bool__(self) -> bool:
        raise TypeError("an elementwise formula cannot branch on a value; use torch.where")

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any, kwargs: Any = None) -> Any:
        program = next(x.program for x in args if isinstance(x, Symbol))
        if function is torch.where:
            return program.emit("where", *args)
        if function is torch.full_like:
            return program.number(args[1])
        return getattr(args[0], function.__name__)(*args[1:], **kwargs or {})

    def _apply(self, operation: str, *others: Any) -> "Symbol":
        return self.program.emit(operation, self, *others)

    def _apply_reversed(self, operation: str, other: Any) -> "Symbol":
        return self.program.emit(operation, other, self)

    def __pow__(self, exponent: Any) -> "Symbol":
        if isinstance(exponent, int) and exponent > 0:
            return self if exponent == 1 else self._apply("mul", self ** (exponent - 1))
        return self._apply("log")._apply("mul", exponent)._apply("exp")

    def __rpow__(self, base: float) -> "Symbol":
        return self.program.number(base) ** self

    def square(self) -> "Symbol":
        return self**2

    def isnan(self) -> "Symbol":
        return self._apply("ne", self)

    def isfinite(self) -> "Symbol":
        return self._apply("abs")._apply("lt", torch.inf)

    def where(self, condition: "Symbol", other: Any) -> "Symbol":
        return self.program.emit("where", condition, self, other)

    def rsqrt(self) -> "Symbol":
        return self._apply("sqrt")._apply_reversed("truediv", 1)

    def clamp(self, min: Any = None, max: Any = None) -> "Symbol":
        raised = self if min is None else self._apply("maximum", min)
        return raised if max is None else raised._apply("minimum", max)

    def masked_fill(self, mask: "Symbol", value: Any) -> "Symbol":
        return self.program.emit("where", mask, value, self)

    def lerp(self, end: Any, weight: Any) -> "Symbol":
        return self._apply("add", self._apply_reversed("sub", end)._apply("mul", weight))


for _name in (*_INFIX, *_COMPARISONS, "neg", "invert", "abs"):
    setattr(Symbol, f"__{_name}__", partialmethod(Symbol._apply, _name))
for _name in _INFIX:
    setattr(Symbol, f"__r{_name}__", partialmethod(Symbol._apply_reversed, _name))
for _name in ("abs", "sqrt", "exp", "log", "minimum", "maximum"):
    setattr(Symbol, _name, partialmethod(Symbol._apply, _name))


def trace(function: Callable[..., Any], formula: Formula, kinds: Kinds) -> Program:
    program = Program(formula)
    arguments = [
        kind and Symbol(program, kind, [], kind == FLAGS, kind == SAMPLES) for kind in kinds
    ]
    with torch.no_grad():
        results = function(*arguments)
    pairs = zip(results if isinstance(results, tuple) else [results], formula.outputs, strict=True)
    for result, kind in pairs:
        if result.per_sample and kind not in (SAMPLES, SUMS):
            raise TypeError(f"{formula.name} returns samples as {kind}")
        program.results.append(result if kind == FLAGS else program.number(result))
    return program
