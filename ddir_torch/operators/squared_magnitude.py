"""The phase-retrieval model."""

import torch
from torch import Tensor

from ..modules import with_parts
from .base import Map, Operator, Shape, as_operator
from .preconditioner import Preconditioner
from .selection import Selection


class SquaredMagnitude(Operator):
    """G(u) = |A(u)|², element by element.

    Zero is a stationary point, so a solver starts from A's own guess for the data √max(v, 0):
    the image for which every phase is zero. For `Radon` that is an FBP.
    """

    def __init__(self, operator: Map) -> None:
        super().__init__()
        self.operator = as_operator(operator)
        self.spatial_ndim, self.view_axis = self.operator.spatial_ndim, self.operator.view_axis
        self.guesses_well = self.view_axis is not None and self.operator.guesses_well  # no phase
        self._last: list[Tensor] | None = None

    def forward(self, images: Tensor) -> Tensor:
        field = self._field(images)
        return (field * field.conj()).real

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        """2·A'(u)* (A(u) ⊙ r)."""
        return self.operator.vjp(image, 2 * self._field(image) * residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self.linearize(image)[0](direction)

    def data_shape_for(self, image_shape: Shape) -> Shape | None:
        return self.operator.data_shape_for(image_shape)

    def image_shape_for(self, data_shape: Shape) -> Shape | None:
        return self.operator.image_shape_for(data_shape)

    def initial_guess(self, data: Tensor) -> Tensor:
        return self.operator.initial_guess(torch.relu(data).sqrt())

    def bind(self, images: Tensor, selection: Selection) -> Operator:
        bound = with_parts(self, operator=self.operator.bind(images, selection))
        bound._last = []
        return bound

    def _field(self, images: Tensor) -> Tensor:
        """A(images). A solver asks twice for each iterate, and never changes one in place."""
        if self._last is None or torch.is_grad_enabled() or torch.compiler.is_compiling():
            return self.operator(images)
        if not self._last or self._last[0] is not images:
            self._last[:] = images, self.operator(images)
        return self._last[1]

    def linearize(self, images: Tensor) -> tuple[Map, Map]:
        twice, (push, pull) = 2 * self._field(images), self.operator.linearize(images)
        return (lambda d: (twice.conj() * push(d)).real), (lambda r: pull(twice * r))

    def preconditioner(self, images: Tensor) -> Preconditioner | None:
        return self.operator.preconditioner(images)

    def crop_margins(self, images: Tensor) -> Tensor:
        return self.operator.crop_margins(images)

    def add_margins(self, images: Tensor) -> Tensor:
        return self.operator.add_margins(images)
