"""A test for hand-written adjoints."""

import torch
from torch import Tensor

from ..arrays import accepts_arrays
from ..checks import check_images
from .base import Map, as_operator


@accepts_arrays
def check_adjoint(operator: Map, image: Tensor, *, tolerance: float | None = None) -> float:
    """Check ⟨G'(u)·d, r⟩ = ⟨d, G'(u)* r⟩ at u = `image`, for seeded random d and r.

    Returns the largest relative mismatch, and raises ValueError if it is above `tolerance`:
    by default 1e-3 in float32 and 1e-7 in float64.
    """
    check_images("image", image)
    model = as_operator(operator)
    if tolerance is None:
        tolerance = 1e-7 if image.dtype == torch.float64 else 1e-3
    generator = torch.Generator().manual_seed(0)

    def random_like(like: Tensor) -> Tensor:
        return torch.randn(like.shape, dtype=like.dtype, generator=generator).to(like.device)

    worst = 0.0
    with torch.no_grad():
        for _ in range(3):
            direction = random_like(image)
            pushed = model.jvp(image, direction)
            # With the push in it, the product is large, and a wrong factor shows.
            residual = pushed + random_like(pushed) * pushed.abs().square().mean().sqrt()
            pulled = model.vjp(image, residual)
            if pulled.shape != image.shape:
                raise ValueError(
                    f"the adjoint gives shape {tuple(pulled.shape)} for images {tuple(image.shape)}"
                )
            left = (pushed * residual.conj()).real.double().sum().item()
            right = (direction * pulled).double().sum().item()
            mismatch = abs(left - right) / (max(abs(left), abs(right)) or 1)
            if not mismatch <= tolerance:
                raise ValueError(
                    f"the adjoint does not match the operator: ⟨G'd, r⟩ = {left:.8g} but "
                    f"⟨d, G'*r⟩ = {right:.8g}, a mismatch of {mismatch:.2g} (tolerance "
                    f"{tolerance:g}); look for a missing flip, factor, conjugate or boundary term"
                )
            worst = max(worst, mismatch)
    return worst
