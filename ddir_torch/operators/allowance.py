"""How many iterations a search launches on a GPU, where a step may not ask whether it is done.

A search notes on the device how many it wanted. The loop reads that with its next poll, allows
about as many from then on, and repeats its steps if a search was cut short.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_SPARE = 1  # an idle iteration costs far less than repeating some steps
_FIRST_RISE = 2.4  # the first step wants more than the start did; from then on the need falls

_current: ContextVar["Allowance | None"] = ContextVar("allowance", default=None)


class Allowance:
    def __init__(self) -> None:
        self.iterations: int | None = None  # or else each search's own limit
        self.may_ask = True  # before the first poll, which comes before the first step
        self._wanted: list[Tensor] = []

    @staticmethod
    def current() -> "Allowance | None":
        return None if torch.compiler.is_compiling() else _current.get()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def ration(self, limit: int) -> int:
        return min(self.iterations or limit, limit)

    def note(self, wanted: Tensor) -> None:
        """The iterations that each problem of a search took, and one more if it was cut short."""
        self._wanted.append(wanted)

    def poll(self, integers: Tensor) -> list[int] | None:
        """Read `integers`, and the notes in the same transfer. None if a search was cut short."""
        is_first, self.may_ask = self.may_ask, False
        if not self._wanted:
            return integers.tolist()
        values, count = torch.cat([integers, *self._wanted]).tolist(), len(integers)
        last, self._wanted = max(values[-len(self._wanted[-1]) :]), []
        if self.iterations is not None and max(values[count:]) > self.iterations:
            self.iterations *= 2
            return None
        self.iterations = (round(_FIRST_RISE * last) if is_first else last) + _SPARE
        return values[:count]
