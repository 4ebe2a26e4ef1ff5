"""Missing samples."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn
from torch.nn import functional

from ..arrays import accepts_arrays
from ..checks import as_real_tensor, broadcasts_to, check_images
from ..kernels.vectors import ratio
from ..modules import with_parts
from .base import LinearOperator, Shape, as_batch
from .selection import Selection


class Mask(LinearOperator):
    """Multiplication by `mask`: 1 keeps a sample and 0 drops it.

    The mask broadcasts against the images, so it may differ by channel or by image.
    """

    mask: Tensor

    def __init__(self, mask: Tensor | ArrayLike) -> None:
        super().__init__()
        values = as_real_tensor("mask", mask)
        if not values.any():
            raise ValueError("mask is zero everywhere; 1 keeps a sample and 0 drops it")
        if isinstance(mask, nn.Parameter):
            self.mask = mask
        else:
            self.register_buffer("mask", torch.atleast_2d(values))

    def forward(self, images: Tensor) -> Tensor:
        return images * self._fit(images)

    @accepts_arrays
    def adjoint(self, data: Tensor) -> Tensor:
        return self(data)

    def data_shape_for(self, image_shape: Shape) -> Shape:
        return image_shape

    def image_shape_for(self, data_shape: Shape) -> Shape:
        return data_shape

    def initial_guess(self, data: Tensor) -> Tensor:
        """Holes are filled smoothly, but in complex data, such as a spectrum, with zeros."""
        mask = self._fit(data).expand(data.shape)
        known = ratio(data, mask)
        if data.is_complex():
            return known
        return filled_in(known, mask != 0)

    def without_mask(self) -> tuple["Mask", Tensor | None]:
        is_binary = not self.mask.requires_grad and ((self.mask == 0) | (self.mask == 1)).all()
        return self, self.mask if is_binary else None

    def _fit(self, images: Tensor) -> Tensor:
        check_images("images", images, allow_complex=True)
        mask = self.mask
        while mask.ndim > images.ndim and len(mask) == 1:
            mask = mask[0]
        if not broadcasts_to(mask.shape, images.shape):
            raise ValueError(
                f"mask of shape {tuple(self.mask.shape)} does not broadcast to "
                f"the shape {tuple(images.shape)} that it is applied to"
            )
        return mask.to(images.device, images.real.dtype)

    def bind(self, images: Tensor, selection: Selection) -> "Mask":
        mask = selection.take("mask", self.mask).to(images.device, images.real.dtype)
        return with_parts(self, mask=mask)


def filled_in(data: Tensor, is_known: Tensor) -> Tensor:
    """With smooth values in the place of the samples that are not known, whatever those hold."""
    values, known = as_batch(data.where(is_known, 0)), as_batch(is_known.to(data.dtype))
    return data.where(is_known, _fill(values, known).reshape(data.shape))


def _fill(values: Tensor, known: Tensor) -> Tensor:
    """Give each unknown pixel the mean of the known ones near it, from ever coarser grids."""
    if max(values.shape[-2:]) == 1:
        return values
    total, count = (functional.avg_pool2d(x, 3, 2, 1) for x in (values * known, known))
    coarse = _fill(ratio(total, count), (4 * count).clamp(max=1))
    smooth = functional.interpolate(coarse, values.shape[-2:], mode="bilinear", align_corners=True)
    return torch.lerp(smooth, values, known)
