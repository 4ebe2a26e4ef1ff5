"""The paper's one-shot baseline."""

import warnings

import torch
from torch import Tensor

from ..checks import check_images, check_positive
from ..kernels.precision import full_precision
from ..kernels.vectors import dot, each, ratio, squared_norm
from ..operators.base import Operator, as_batch
from ..operators.blur import Blur
from ..operators.selection import Selection

_MOST_STEPS = 5000


def wiener(operator: Blur, data: Tensor, *, balance: float = 1e-3) -> Tensor:
    """Wiener deconvolution with a constant noise-to-signal ratio: (GᵀG + balance)⁻¹ Gᵀ data.

    It keeps the blur's boundary. That takes one FFT or cosine transform where one fits the blur,
    and conjugate gradients otherwise. Raise `balance` for a smoother result.
    """
    if not isinstance(operator, Blur):
        raise TypeError(
            f"wiener needs a Blur, not {type(operator).__name__}; for a PSF, pass Blur(psf), "
            "and for other operators use reconstruct"
        )
    check_images("data", data)
    check_positive("balance", balance)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
    if not data.isfinite().all():
        raise ValueError("data holds NaN or infinity, which the filter would spread; fill them in")
    flat = as_batch(data).to(torch.promote_types(data.dtype, torch.float32))
    with full_precision(data.device):
        blur = operator._bind(operator._unframe(flat), Selection.all_of(data))
        images = _solve(blur, blur.adjoint(flat), flat.new_full((len(flat),), float(balance)))
    return blur._frame(images).reshape(data.shape).to(data.dtype)


def _solve(blur: Operator, target: Tensor, balance: Tensor) -> Tensor:
    """Each problem's iteration ends by itself, so that it does not depend on its batch mates."""
    diagonal = blur._diagonal(target)
    if diagonal is not None and diagonal.holds is None:
        return diagonal.solve(target, balance)
    enough = (4 * torch.finfo(target.dtype).eps) ** 2 * squared_norm(target)
    image, rest = torch.zeros_like(target), target
    direction, size = image, torch.zeros_like(balance)
    for _ in range(_MOST_STEPS):
        size, previous = squared_norm(rest), size
        running = size > enough
        if not running.any():
            return image
        direction = rest + each(ratio(size, previous) * running) * direction
        pushed = blur.vjp(image, blur(direction)) + each(balance) * direction
        length = each(ratio(size, dot(direction, pushed)) * running)
        image, rest = image + length * direction, rest - length * pushed
    warnings.warn(f"wiener has not converged in {_MOST_STEPS} steps; raise balance", stacklevel=3)
    return image
