"""A blur as a product in a transform, where least squares has a closed form."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import transform
from ..kernels.elementwise import Samples, Scalars, Sums, elementwise
from ..kernels.vectors import as_real, each


class Target(NamedTuple):
    """Data as `Diagonal.fit` takes it: real numbers, laid out as the coefficients of an image."""

    coefficients: Tensor  # with the blur's phase taken out
    gains: Tensor  # what is then left of the blur
    shares: Tensor | None  # of each squared coefficient in a squared norm, unless they are 1


@dataclass(frozen=True)
class Diagonal:
    """G multiplies the cosine or Fourier coefficients by `response`, (N or 1, C or 1, ...)."""

    response: Tensor
    cosine: bool
    is_exact: bool = True  # or so nearly that one correction makes it so
    holds: Tensor | None = None  # for which problems, if not for all

    def transform(self, data: Tensor) -> Target:
        coefficients = transform.forward(data, cosine=self.cosine)
        gains = self.response.expand(-1, *coefficients.shape[1:])
        if self.cosine:
            return Target(coefficients, gains.contiguous(), None)
        turned = as_real(coefficients * torch.exp(-1j * self.response.angle()))
        # The real FFT leaves out the mirror image of every column that has one.
        columns = torch.arange(coefficients.shape[-1], device=data.device)
        shares = (1 + (2 * columns % data.shape[-1]).sign()).to(data) / data.shape[-2:].numel()
        parts = gains.abs()[..., None], shares.view(1, 1, 1, -1, 1)
        gains, shares = (x.expand(-1, *turned.shape[1:]).contiguous() for x in parts)
        return Target(turned, gains, shares)

    def fit(self, anchor: Tensor, target: Target, damping: Tensor) -> tuple[Tensor, Tensor]:
        """argmin ‖Gu − v‖² + damping·‖u − anchor‖², and its ‖Gu − v‖², for v's transform."""
        near = as_real(transform.forward(anchor, cosine=self.cosine))
        fitted, misfit = _diagonal_fit(near, *target, damping)
        fitted = fitted if self.cosine else torch.view_as_complex(fitted.contiguous())
        return transform.inverse(fitted, anchor.shape, cosine=self.cosine), misfit

    def solve(self, images: Tensor, damping: Tensor) -> Tensor:
        """(GᵀG + damping)⁻¹ images."""
        power = (self.response * self.response.conj()).real
        solved = transform.forward(images, cosine=self.cosine) / (power + each(damping, images))
        return transform.inverse(solved, images.shape, cosine=self.cosine)


@elementwise
def _diagonal_fit(
    anchor: Samples, data: Samples, gains: Samples, shares: Samples | None, damping: Scalars
) -> tuple[Samples, Sums]:
    pull = (gains * anchor - data) / (gains * gains + damping)
    squares = (damping * pull).square()
    return anchor - gains * pull, squares if shares is None else shares * squares
