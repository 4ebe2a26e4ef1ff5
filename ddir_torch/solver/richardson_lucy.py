"""The baseline of microscopy and astronomy."""

import torch
from torch import Tensor

from ..checks import check_count, check_images
from ..kernels.precision import full_precision
from ..operators.base import LinearOperator

_UNSEEN = 1e-5  # of the light that reaches the data; below it, an FFT's rounding takes over


def richardson_lucy(operator: LinearOperator, data: Tensor, iterations: int) -> Tensor:
    """Richardson–Lucy from a flat start: u ← u · Gᵀ(data / Gu) / Gᵀ1.

    It has no prior, so noise grows with `iterations`. Subtract a camera's offset from the data
    first; samples below 0 count as 0.

    Args:
        operator: a linear model with no negative entry, such as `Blur` or `Radon`.
    """
    if not isinstance(operator, LinearOperator):
        raise TypeError(
            f"richardson_lucy needs a LinearOperator, not {type(operator).__name__}; for a PSF, "
            "pass Blur(psf), and for other operators use reconstruct"
        )
    check_images("data", data)
    check_count("iterations", iterations)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
    if not data.isfinite().all():
        raise ValueError("data holds NaN or infinity, which each step would spread; fill them in")
    counts = data.to(torch.promote_types(data.dtype, torch.float32)).clamp(min=0)
    with full_precision(data.device):
        seen = operator.adjoint(torch.ones_like(counts))
        if seen.min() < -_UNSEEN * seen.max():
            raise ValueError("richardson_lucy needs an operator with no negative entry")
        scale = torch.where(seen > _UNSEEN * seen.max(), 1 / seen, 0)
        image = torch.ones_like(seen)
        least = (1e-7 * counts).clamp(min=torch.finfo(counts.dtype).tiny)
        for _ in range(iterations):
            predicted = torch.maximum(operator(image), least)
            image = image * scale * operator.adjoint(counts / predicted).clamp(min=0)
    return operator._frame(image).to(data.dtype)
