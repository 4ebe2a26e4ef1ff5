"""A blur as a product in a transform, where a data step has a closed form."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..kernels import transform
from ..kernels.vectors import each


@dataclass(frozen=True)
class Diagonal:
    """G multiplies the cosine or Fourier coefficients by `response`, (N or 1, C or 1, ...)."""

    response: Tensor
    gain: Tensor  # about the mean of its squares, for each problem or for all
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
        solved = self.transform(images) / (transform.power(self.response) + each(damping))
        return transform.inverse(solved, images.shape, cosine=self.cosine)

    def where(self, holds: Tensor) -> "Diagonal | None":
        """This, kept to the problems for which it `holds`."""
        if holds.all():
            return self
        holds = holds if self.holds is None else holds & self.holds
        return replace(self, holds=holds) if holds.any() else None
