"""A filter that is near an operator's GᵀG, and so speeds up conjugate gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.vectors import each
from .autograd_products import Map


@dataclass(frozen=True)
class Preconditioner:
    """The eigenvalues belong to the real FFT on `grid`, over that many of the last axes.

    Attributes:
        coverage: how fully the data sees each pixel, from 0 to 1, where a filter cannot tell.
    """

    eigenvalues: Tensor
    grid: tuple[int, ...]
    coverage: Tensor | None = None

    def inverse(self, damping: Tensor, gain: Tensor | None = None) -> Map:
        """About (GᵀG + damping)⁻¹, but for a factor. `gain` is the true mean eigenvalue."""
        axes = tuple(range(-len(self.grid), 0))
        mean = self.eigenvalues.mean(axes, keepdim=True)
        damping = damping.view(-1, *[1] * (len(axes) + 1))
        damping = damping if gain is None else damping / each(gain, damping) * mean
        response, unseen = (self.eigenvalues + damping).reciprocal(), None
        if (coverage := self.coverage) is not None:
            # The filter holds these pixels as firmly as any, so Jacobi's step is added for them.
            peak, least = (
                f(self.eigenvalues, axes, keepdim=True) for f in (torch.amax, torch.amin)
            )
            unseen = (1 - coverage).square() / (coverage * peak + least + damping)

        def solve(images: Tensor) -> Tensor:
            filtered = torch.fft.irfftn(torch.fft.rfftn(images, self.grid) * response, self.grid)
            filtered = filtered[..., *(slice(images.shape[axis]) for axis in axes)]
            return filtered if unseen is None else torch.addcmul(filtered, unseen, images)

        return solve
