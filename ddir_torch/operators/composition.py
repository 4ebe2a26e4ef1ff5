"""One model after another."""

from torch import Tensor

from .base import LinearOperator, Map, Operator
from .foreign import as_operator
from .preconditioner import Preconditioner
from .selection import Selection


def compose(outer: Map, inner: Map) -> Operator:
    parts = as_operator(outer), as_operator(inner)
    is_linear = all(isinstance(part, LinearOperator) for part in parts)
    return LinearComposition(*parts) if is_linear else Composition(*parts)


class Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, images: Tensor) -> Tensor:
        return self.outer(self.inner(images))

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self.inner.vjp(image, self.outer.vjp(self.inner(image), residual))

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self.outer.jvp(self.inner(image), self.inner.jvp(image, direction))

    def initial_guess(self, data: Tensor) -> Tensor:
        return self.inner.initial_guess(self.outer.initial_guess(data))

    def _bind(self, images: Tensor, selection: Selection) -> Operator:
        inner = self.inner._bind(images, selection)
        return compose(self.outer._bind(inner(images), selection), inner)

    def _linearize(self, images: Tensor) -> tuple[Map, Map]:
        push, pull = self.inner._linearize(images)
        push_on, pull_back = self.outer._linearize(self.inner(images))
        return (lambda d: push_on(push(d))), (lambda r: pull(pull_back(r)))

    def _preconditioner(self, images: Tensor) -> Preconditioner | None:
        return self.inner._preconditioner(images)

    def _transfer_power(self, data: Tensor, grid: tuple[int, int]) -> Tensor | None:
        return self.outer._transfer_power(data, grid)

    def _frame(self, images: Tensor) -> Tensor:
        return self.inner._frame(images)

    def _unframe(self, images: Tensor) -> Tensor:
        return self.inner._unframe(images)


class LinearComposition(Composition, LinearOperator):
    outer: LinearOperator
    inner: LinearOperator

    vjp, jvp = LinearOperator.vjp, LinearOperator.jvp
    _linearize = Operator._linearize

    def adjoint(self, data: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(data))
