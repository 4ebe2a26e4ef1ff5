"""A filter that is near an operator's GᵀG, and so speeds up conjugate gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.vectors import each
from .autograd_products import Map


@dataclass(frozen=True)
class Preconditioner:
    """The eigenvalues belong to the real FFT on `grid`, over that many of the last axes."""

    eigenvalues: Tensor
    grid: tuple[int, ...]

    def inverse(self, damping: Tensor, gain: Tensor | None = None) -> Map:
        """About (GᵀG + damping)⁻¹, but for a factor. `gain` is the true mean eigenvalue."""
        if gain is not None:
            damping = damping / gain * self.eigenvalues.mean()
        axes = tuple(range(-len(self.grid), 0))

        def solve(images: Tensor) -> Tensor:
            spectrum = torch.fft.rfftn(images, self.grid, axes)
            spectrum = spectrum * (self.eigenvalues + each(damping, images)).reciprocal()
            filtered = torch.fft.irfftn(spectrum, self.grid, axes)
            return filtered[..., *(slice(images.shape[axis]) for axis in axes)]

        return solve
