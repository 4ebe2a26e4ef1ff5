"""The baseline of microscopy and astronomy."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ..arrays import accepts_arrays
from ..checks import check_count, check_images
from ..fidelity.photons import lucy_shortfall
from ..kernels.precision import full_precision
from ..kernels.vectors import each
from ..operators.base import LinearOperator
from ..operators.selection import Selection, as_batch

_UNSEEN = 1e-5  # of the light that reaches the data; below it, an FFT's rounding takes over
_DARKEST = 1e-7  # of a sample: the least prediction that it is divided by


@accepts_arrays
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
    check_images("data", data, spatial_ndim=operator.spatial_ndim)
    check_count("iterations", iterations)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
    if not data.isfinite().all():
        raise ValueError("data holds NaN or infinity, which each step would spread; fill them in")
    with full_precision(data.device):
        return next(islice(iterates(operator, data), iterations - 1, None)).to(data.dtype)


def iterates(operator: LinearOperator, data: Tensor) -> Iterator[Tensor]:
    """The image after each step, without end."""
    ndim = operator.spatial_ndim
    everything = Selection.all_of(data, ndim)
    data = data.to(torch.promote_types(data.dtype, torch.float32))
    counts, image = as_batch(data, ndim).clamp(min=0), as_batch(operator.initial_guess(data), ndim)
    forward, adjoint = operator.bind(image, everything).linearize(image)
    seen = adjoint(torch.ones_like(counts))
    unseen = _UNSEEN * each(seen.flatten(1).amax(1), seen)
    if (seen < -unseen).any():
        raise ValueError("richardson_lucy needs an operator with no negative entry")
    scale, image = torch.where(seen > unseen, 1 / seen, 0), (seen > unseen).to(seen.dtype)
    image = image * each(counts.flatten(1).amax(1) > 0, image)
    least = (_DARKEST * counts).clamp(min=torch.finfo(counts.dtype).tiny)
    while True:
        image = image * (1 + scale * adjoint(lucy_shortfall(counts, forward(image), least))).clamp(
            min=0
        )
        # Subnormal numbers would slow a CPU tenfold.
        image = image * (image > _DARKEST**3 * each(counts.flatten(1).amax(1), image))
        framed = operator.crop_margins(image)
        yield framed.reshape(*everything.batch, *framed.shape[1 + (data.ndim == ndim) :])
