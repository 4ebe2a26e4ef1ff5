"""The phase-retrieval model."""

from dataclasses import replace

import torch
from torch import Tensor

from .base import Map, Operator
from .foreign import as_operator
from .selection import Selection
from .spectrum import Spectrum


class SquaredMagnitude(Operator):
    """G(u) = |A(u)|², element by element.

    Zero is a stationary point, so a solver starts from A's own guess for the data √max(v, 0):
    the image for which every phase is zero. For `Radon` that is an FBP.
    """

    def __init__(self, operator: Map) -> None:
        super().__init__()
        self.operator = as_operator(operator)

    def forward(self, images: Tensor) -> Tensor:
        field = self.operator(images)
        return (field * field.conj()).real

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        """2·A'(u)* (A(u) ⊙ r)."""
        return self.operator.vjp(image, 2 * self.operator(image) * residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return 2 * (self.operator(image).conj() * self.operator.jvp(image, direction)).real

    def initial_guess(self, data: Tensor) -> Tensor:
        return self.operator.initial_guess(torch.relu(data).sqrt())

    def _bind(self, images: Tensor, selection: Selection) -> Operator:
        return SquaredMagnitude(self.operator._bind(images, selection))

    def _spectrum(self, images: Tensor) -> Spectrum | None:
        spectrum = self.operator._spectrum(images)
        return spectrum and replace(spectrum, exact=False)

    def _frame(self, images: Tensor) -> Tensor:
        return self.operator._frame(images)

    def _unframe(self, images: Tensor) -> Tensor:
        return self.operator._unframe(images)
