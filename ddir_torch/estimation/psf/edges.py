"""The sharp edges of a blurred picture, given its PSF.

After Xu, Zheng and Jia (2013): argmin ‖k ∗ u − v‖² + λ·#{∇u ≠ 0}, by half-quadratic splitting.
"""

import torch
from torch import Tensor

from ...kernels.vectors import each
from .fourier import difference_power, gradients_of, power

# Picked on training photographs: the damping starts at 2λ and triples at each step.
_DAMPINGS = tuple(2 * 3**step for step in range(6))


def sharp_edges(response: Tensor, data: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients that are worth `price` (λ) a pixel, and the blurred image that goes with them.

    `response` is the PSF's transfer function on the periodic grid of the data (N, 1, H, W).
    """
    grid, image = data.shape[2:], data
    passed, differences = power(response), difference_power(grid, data)
    back_projected = response.conj() * torch.fft.rfft2(data)
    for factor in _DAMPINGS:
        edges = gradients_of(image)
        down, across = edges.split(1, 1)  # views, which the next line thins too
        edges *= torch.addcmul(down * down, across, across).sub_(1 / factor).sign_().clamp_(min=0)
        pulled = down.roll(1, 2).sub_(down).add_(across.roll(1, 3)).sub_(across)
        damping = each(factor * price)
        spectrum = torch.fft.rfft2(pulled).mul_(damping).add_(back_projected)
        spectrum *= torch.addcmul(passed, damping, differences).reciprocal_()
        image = torch.fft.irfft2(spectrum, grid)
    return edges, torch.fft.irfft2(response * spectrum, grid)
