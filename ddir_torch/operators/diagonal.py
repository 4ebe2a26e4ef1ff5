"""A blur as a product in a transform, where least squares has a closed form."""

from dataclasses import dataclass

from torch import Tensor

from ..kernels import transform
from ..kernels.vectors import each


@dataclass(frozen=True)
class Diagonal:
    """G multiplies the cosine or Fourier coefficients by `response`, (N or 1, C or 1, ...)."""

    response: Tensor
    cosine: bool
    is_exact: bool = True  # or so nearly that one correction makes it so
    holds: Tensor | None = None  # for which problems, if not for all

    def transform(self, images: Tensor) -> Tensor:
        return transform.forward(images, cosine=self.cosine)

    def fit(self, anchor: Tensor, target: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """argmin ‖Gu − v‖² + damping·‖u − anchor‖², and its ‖Gu − v‖², for v's transform."""
        return transform.fit(anchor, self.response, target, damping, cosine=self.cosine)

    def solve(self, images: Tensor, damping: Tensor) -> Tensor:
        """(GᵀG + damping)⁻¹ images."""
        solved = self.transform(images) / (transform.power(self.response) + each(damping, images))
        return transform.inverse(solved, images.shape, cosine=self.cosine)
