"""The paper's one-shot baseline."""

import warnings

import torch
from torch import Tensor

from ..arrays import accepts_arrays
from ..checks import check_images, check_positive
from ..kernels.precision import full_precision
from ..kernels.vectors import squared_norm
from ..operators.base import Operator
from ..operators.blur import Blur
from ..operators.least_squares import LeastSquares
from ..operators.selection import Selection, as_batch

_MOST_STEPS = 5000


@accepts_arrays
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
    check_images("data", data, spatial_ndim=operator.spatial_ndim)
    check_positive("balance", balance)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
    if not data.isfinite().all():
        raise ValueError("data holds NaN or infinity, which the filter would spread; fill them in")
    ndim = operator.spatial_ndim
    flat = as_batch(data, ndim).to(torch.promote_types(data.dtype, torch.float32))
    with full_precision(data.device):
        zeros = torch.zeros_like(operator.add_margins(flat))
        blur = operator.bind(zeros, Selection.all_of(data, ndim))
        images = _solve(blur, flat, zeros, flat.new_full((len(flat),), float(balance)))
    return blur.crop_margins(images).reshape(data.shape).to(data.dtype)


def _solve(blur: Operator, data: Tensor, zeros: Tensor, balance: Tensor) -> Tensor:
    """To rounding. The gradient shows whether the search was long enough."""
    rounding = torch.finfo(data.dtype).eps
    limits = _MOST_STEPS, rounding**2
    task = LeastSquares(data, zeros, balance, zeros, squared_norm(data), limits=limits)
    image = blur.solve_least_squares(task).image
    with torch.no_grad():
        gradient = blur.vjp(image, blur(image) - data) + balance[0] * image
        if (squared_norm(gradient) > rounding * squared_norm(blur.vjp(image, data))).any():
            warnings.warn(
                f"wiener has not converged in {_MOST_STEPS} steps; raise balance", stacklevel=3
            )
    return image
