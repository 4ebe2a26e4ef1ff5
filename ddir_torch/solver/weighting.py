"""Weighted and saturated samples, as part of the forward model."""

import torch
from torch import Tensor

from ..operators.base import Map, Operator
from ..operators.diagonal import Diagonal
from ..operators.preconditioner import Preconditioner
from ..operators.selection import Selection


class Weighted(Operator):
    """gains ⊙ min(G(u), ceiling), both shaped like the flattened batch of data.

    The ceiling is infinite but at saturated samples, where any brighter value fits the data.
    """

    def __init__(self, operator: Operator, gains: Tensor, ceiling: Tensor | None) -> None:
        super().__init__()
        self.operator, self.gains, self.ceiling = operator, gains, ceiling

    def forward(self, images: Tensor) -> Tensor:
        out = self.operator(images)
        return self.gains * (out if self.ceiling is None else torch.minimum(out, self.ceiling))

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self._linearize(image)[1](residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self._linearize(image)[0](direction)

    def _linearize(self, images: Tensor) -> tuple[Map, Map]:
        slopes, (push, pull) = self.gains, self.operator._linearize(images)
        if self.ceiling is not None:
            slopes = slopes * (self.operator(images) < self.ceiling)
        return (lambda d: slopes * push(d)), (lambda r: pull(slopes * r))

    def _bind(self, images: Tensor, selection: Selection) -> Operator:
        ceiling = None if self.ceiling is None else self.ceiling[selection.index]
        return Weighted(
            self.operator._bind(images, selection), self.gains[selection.index], ceiling
        )

    def _diagonal(self, images: Tensor) -> Diagonal | None:
        if (diagonal := self.operator._diagonal(images)) is None:
            return None
        untouched = self.gains == 1
        if self.ceiling is not None:
            untouched &= self.ceiling.isinf()
        return diagonal.where(untouched.flatten(1).all(1))

    def _preconditioner(self, images: Tensor) -> Preconditioner | None:
        return self.operator._preconditioner(images)
