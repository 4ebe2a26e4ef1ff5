"""The sharp edges of a blurred picture, given its PSF.

After Xu, Zheng and Jia (2013): argmin ‖k ∗ u − v‖² + λ·#{∇u ≠ 0}, by half-quadratic splitting.
"""

import torch
from torch import Tensor

from ...denoisers.prior import Prior
from ...kernels.vectors import each
from ...operators.base import LinearOperator
from ...operators.least_squares import Fit, LeastSquares
from .fourier import centred_transfer, difference_power, gradients_of, power

# Picked on training photographs: the damping starts at 2λ and triples at each step.
_DAMPINGS = tuple(2 * 3**step for step in range(6))


class SparseEdges(Prior):
    """For gradients: those longer than σ are edges, and the others are 0."""

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert sigma is not None
        down, across = images.split(1, 1)
        excess = torch.addcmul(down * down, across, across).sub_(each(sigma.square()))
        return images * excess.sign_().clamp_(min=0), warm_start


class BlurredIntegral(LinearOperator):
    """From an image's gradients (N, 2, H, W) to its circular blur, less the mean."""

    def __init__(self, psf: Tensor, grid: tuple[int, ...]) -> None:
        super().__init__()
        self.grid, self.response = grid, centred_transfer(psf, grid)
        self._power, self._differences = power(self.response), difference_power(grid, psf)
        self._integral = self.response * self._differences.reciprocal().nan_to_num(posinf=0)
        self._back_projected: tuple[Tensor, Tensor] | None = None

    def forward(self, gradients: Tensor) -> Tensor:
        return torch.fft.irfft2(self._integral * _transposed_spectrum(gradients), self.grid)

    def adjoint(self, data: Tensor) -> Tensor:
        spectrum = self._integral.conj() * torch.fft.rfft2(data)
        return gradients_of(torch.fft.irfft2(spectrum, self.grid))

    def solve_least_squares(self, task: LeastSquares) -> Fit:
        """In closed form, among the fields that are some image's gradients. It takes no weights."""
        if self._back_projected is None or self._back_projected[0] is not task.data:
            self._back_projected = task.data, self.response.conj() * torch.fft.rfft2(task.data)
        damping = each(task.damping)
        spectrum = _transposed_spectrum(task.anchor).mul_(damping).add_(self._back_projected[1])
        spectrum *= torch.addcmul(self._power, damping, self._differences).reciprocal_()
        return Fit(gradients_of(torch.fft.irfft2(spectrum, self.grid)))


def sharp_edges(operator: BlurredIntegral, data: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """The edges that are worth `price` (λ) a pixel, and the blurred image that goes with them."""
    prior, gradients = SparseEdges(), gradients_of(data)
    warm_start = prior.warm_start(gradients)
    for factor in _DAMPINGS:
        edges, warm_start = prior.denoise(gradients, price.new_full((1,), factor**-0.5), warm_start)
        task = LeastSquares(data, edges, factor * price, gradients, tolerance=price)
        gradients = operator.solve_least_squares(task).image
    return edges, operator(gradients) + data.mean((2, 3), keepdim=True)


def _transposed_spectrum(gradients: Tensor) -> Tensor:
    """The real FFT of ∇ᵀ gradients."""
    down, across = gradients.split(1, 1)
    return torch.fft.rfft2(down.roll(1, -2).sub_(down).add_(across.roll(1, -1)).sub_(across))
