"""Weighted and saturated samples, as part of the forward model."""

from dataclasses import replace

import torch
from torch import Tensor

from ..operators.base import Operator
from ..operators.selection import Selection
from ..operators.spectrum import Spectrum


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
        return self.operator.vjp(image, self._slopes(image) * residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self._slopes(image) * self.operator.jvp(image, direction)

    def _slopes(self, image: Tensor) -> Tensor:
        if self.ceiling is None:
            return self.gains
        return self.gains * (self.operator(image) < self.ceiling)

    def _bind(self, images: Tensor, selection: Selection) -> Operator:
        ceiling = None if self.ceiling is None else self.ceiling[selection.index]
        return Weighted(
            self.operator._bind(images, selection), self.gains[selection.index], ceiling
        )

    def _spectrum(self, images: Tensor) -> Spectrum | None:
        spectrum = self.operator._spectrum(images)
        return spectrum and replace(spectrum, exact=False)

    def _frame(self, images: Tensor) -> Tensor:
        return self.operator._frame(images)
