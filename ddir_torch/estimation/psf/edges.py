"""The sharp edges of a blurred picture, given its PSF.

After Xu, Zheng and Jia (2013): argmin ‖k ∗ u − v‖² + λ·#{∇u ≠ 0}, by half-quadratic splitting.
"""

import torch
from torch import Tensor

from ...kernels.elementwise import Samples, Scalars, elementwise
from ...kernels.spectrum import multiply_spectrum
from .fourier import power

# Picked on training photographs: the damping starts at 2λ and triples at each step.
_DAMPINGS = tuple(2 * 3**step for step in range(6))


def sharp_edges(
    response: Tensor, differences: Tensor, data: Tensor, price: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients that are worth `price` (λ) a pixel, and the blurred image that goes with them.

    `response` is the PSF's transfer function on the periodic grid of the data (N, 1, H, W), and
    `differences` that grid's `difference_power`.
    """
    grid, image, passed = data.shape[2:], data, power(response)
    back_projected = multiply_spectrum(data, response.conj(), grid, grid)
    for factor in _DAMPINGS:
        down, across = _strong_steps(image, image.roll(-1, 2), image.roll(-1, 3), factor)
        shifted = down.roll(1, 2), across.roll(1, 3)
        pulled = _pulled(back_projected, down, across, *shifted, price, factor)
        gains = _inverse(passed, differences[None, None], price, factor)
        image = multiply_spectrum(pulled, gains, grid, grid)
    return torch.cat([down, across], 1), multiply_spectrum(image, response, grid, grid)


@elementwise
def _strong_steps(
    image: Samples, below: Samples, beside: Samples, factor: float
) -> tuple[Samples, Samples]:
    down, across = below - image, beside - image
    is_strong = down * down + across * across > 1 / factor
    return down * is_strong, across * is_strong


@elementwise
def _pulled(
    back_projected: Samples,
    down: Samples,
    across: Samples,
    above: Samples,
    before: Samples,
    price: Scalars,
    factor: float,
) -> Samples:
    return back_projected + factor * price * (above - down + before - across)


@elementwise
def _inverse(passed: Samples, differences: Samples, price: Scalars, factor: float) -> Samples:
    return 1 / (passed + factor * price * differences)
