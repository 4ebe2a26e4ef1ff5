"""The default method's denoisers."""

import functools
from typing import Literal

import torch
from torch import Tensor

from ..kernels.colour import join_colours, split_colours
from ..kernels.vectors import each
from .prior import Prior
from .schedule import BLUR, DIFFUSION, GENERAL
from .tnrd import TNRD
from .tnrd_files import shipped
from .volume import VolumePrior

# In σ². Picked on scikit-image's coffee, chelsea, rocket and stained tissue, and on random shapes.
_FAINT_GUIDE, _NOISE = 0.01, 1.0

_OPPONENT = [[1, 1, 1], [1, 0, -1], [1, -2, 1]]

Use = Literal["blur", "scan", "any"]
_WEIGHTS = {
    "blur": ("tnrd-admm", BLUR),
    "scan": ("tnrd-mixed", DIFFUSION),
    "any": ("tnrd-any", GENERAL),
}


class ShippedPrior(Prior):
    """TNRD that takes three channels as colours, and denoises their differences at half size.

    Beside a blur's data step the prior is most of the work, so that gets a lighter one, which was
    trained through the method's steps. A scan's is far better on flat objects seen in few views.
    That for any model was trained through the steps too, on many kinds of model.
    """

    def __init__(
        self, device: torch.device, dtype: torch.dtype, use: Use, takes_colours: bool = True
    ) -> None:
        self.takes_colours, self.use = takes_colours, use
        self.name, self.schedule = _WEIGHTS[use]
        self._tnrd = TNRD.load(shipped(self.name)).requires_grad_(False).to(device, dtype)

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert sigma is not None
        if images.shape[1] != 3 or not self.takes_colours:
            return self._tnrd(images, each(sigma, images)), warm_start
        if self.use == "any":  # gaps leave fine false colour, which half the size would not show
            axes = images.new_tensor(_OPPONENT)
            axes = axes / axes.norm(dim=1, keepdim=True)
            planes = self._tnrd(torch.einsum("dc,nchw->ndhw", axes, images), each(sigma))
            return torch.einsum("dc,ndhw->nchw", axes, planes), warm_start
        bright, small = split_colours(images)
        denoised = self._tnrd(bright, each(sigma)), self._tnrd(small, each(sigma) / 2)
        return join_colours(images, small, *denoised, sigma, _FAINT_GUIDE, _NOISE), warm_start

    def __str__(self) -> str:
        return self.name

    def for_volumes(self, voxel_size: tuple[float, float, float] | None) -> Prior:
        return VolumePrior(self, voxel_size)


default_prior = functools.cache(ShippedPrior)
