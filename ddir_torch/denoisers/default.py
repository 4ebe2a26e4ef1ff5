"""The default method's denoiser."""

import functools

import torch
from torch import Tensor

from ..kernels.colour import join_colours, split_colours
from ..kernels.vectors import each
from .prior import Prior
from .schedule import SHIPPED
from .tnrd import TNRD
from .tnrd_files import shipped
from .volume import VolumePrior

# In σ². Picked on scikit-image's coffee, chelsea, rocket and stained tissue, and on random shapes.
_FAINT_GUIDE, _NOISE = 0.01, 1.0


class ShippedPrior(Prior):
    """TNRD trained through the default method's steps.

    It takes three channels as colours, and denoises their differences at half size.
    """

    schedule = SHIPPED

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self._tnrd = TNRD.load(shipped("tnrd-admm")).requires_grad_(False).to(device, dtype)

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert sigma is not None
        if images.shape[1] != 3:
            return self._tnrd(images, each(sigma, images)), warm_start
        bright, small = split_colours(images)
        denoised = self._tnrd(bright, each(sigma)), self._tnrd(small, each(sigma) / 2)
        return join_colours(images, small, *denoised, sigma, _FAINT_GUIDE, _NOISE), warm_start

    def _for_volumes(self, voxel_size: tuple[float, float, float] | None) -> Prior:
        return VolumePrior(self, voxel_size)


default_prior = functools.cache(ShippedPrior)
