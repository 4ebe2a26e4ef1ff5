"""A filter that is near an operator's GᵀG or GGᵀ, and so speeds up conjugate gradients."""

from dataclasses import dataclass

from torch import Tensor

from ..kernels.elementwise import Samples, Scalars, elementwise
from ..kernels.spectrum import multiply_spectrum
from ..kernels.vectors import each, ratio
from .autograd_products import Map


@dataclass(frozen=True)
class Preconditioner:
    """The eigenvalues belong to the real FFT on `grid`, over that many of the last axes.

    Attributes:
        is_dual: whether it is near GGᵀ, and filters data. That suits an open blur, whose GGᵀ is
            a filter up to the data's edge, while its GᵀG fades towards the image's.
        forcing: a rough search ends once an iteration gains less than this share of those before.
    """

    eigenvalues: Tensor
    grid: tuple[int, ...]
    is_dual: bool = False
    forcing: float = 0.0

    def inverse(
        self, damping: Tensor, gain: Tensor | None = None, weights: Tensor | None = None
    ) -> Map:
        """About (GᵀG + damping)⁻¹, but for a factor. `gain` is the true mean eigenvalue."""
        axes = tuple(range(-len(self.grid), 0))
        mean = self.eigenvalues.mean(axes, keepdim=True)
        damping = damping.view(-1, *[1] * (len(axes) + 1))
        damping = damping if gain is None else damping / each(gain, damping) * mean
        response = (self.eigenvalues + damping).reciprocal()

        def filtered(x: Tensor) -> Tensor:
            planes = x.flatten(1, axes[0] - 1)
            return multiply_spectrum(planes, response, self.grid, x.shape[axes[0] :]).view(x.shape)

        if weights is None or not self.is_dual:
            return filtered
        before, after = _balance(weights.detach(), (damping / mean).detach().flatten(1).mean(1))
        return lambda x: after * filtered(before * x)


@elementwise
def _balance(weights: Samples, damping: Scalars) -> tuple[Samples, Samples]:
    """Scalings that give the filter the diagonal of GGᵀ + damping·W⁻¹, for a mean gain of 1.

    Without them, the search spreads into samples of little weight, and rings there.
    """
    scale = (weights * (1 + damping) / (weights + damping)).sqrt()
    return ratio(scale, weights), scale
