"""A filter that is near an operator's GᵀG, and so speeds up conjugate gradients."""

from dataclasses import dataclass

from torch import Tensor

from ..kernels.correlation import multiply_spectrum
from ..kernels.vectors import each


@dataclass(frozen=True)
class Preconditioner:
    """The eigenvalues belong to the real FFT on `grid`."""

    eigenvalues: Tensor
    grid: tuple[int, int]

    def solve(self, images: Tensor, damping: Tensor) -> Tensor:
        """About (GᵀG + damping)⁻¹ images."""
        gains = (self.eigenvalues + each(damping)).reciprocal()
        filtered = multiply_spectrum(images, gains, self.grid)
        return filtered[..., : images.shape[-2], : images.shape[-1]]
