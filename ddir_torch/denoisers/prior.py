"""What the solver asks of a denoiser."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.elementwise import Samples, Scalars, Sums, elementwise
from ..kernels.vectors import difference, root, rounding
from .schedule import LEARNED, Schedule


class Scale(NamedTuple):
    """Where each image's values lie, (N,). The contrast and the span are never 0."""

    contrast: Tensor  # four standard deviations: about 1 for a photograph on the 0–1 scale
    darkest: Tensor
    span: Tensor  # from there to the brightest pixel


def contrast(images: Tensor) -> Tensor:
    """Four standard deviations of each image (N, ...), or its rounding if it is flat. Never 0."""
    mean, pixels = images.flatten(1).mean(1), images[0].numel()
    return _contrast(_squares_about(images, mean), mean, pixels, 5 * rounding(images))


@elementwise
def _squares_about(images: Samples, mean: Scalars) -> Sums:
    return (images - mean).square()


@elementwise
def _contrast(squares: Scalars, mean: Scalars, pixels: float, least_share: float) -> Scalars:
    spread = torch.maximum(4 * root(squares / pixels), least_share * mean.abs())
    return spread.masked_fill(spread == 0, 1)


class Prior(ABC):
    """A denoiser, its warm start, and how strongly to apply it. Subclasses write `denoise`.

    Images are (N, C, H, W), or (N, C, D, H, W) for volumes, and σ is (N,).

    Attributes:
        schedule: how the default method lowers σ.
        needs_sigma: if so, methods without a schedule pass the data's noise level, and not None.
    """

    schedule: Schedule = LEARNED
    needs_sigma: bool = True
    median_size: int | None = None  # if it is a median filter

    @abstractmethod
    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The images without noise of deviation σ, and the next warm start. It changes no input."""

    def warm_start(self, images: Tensor) -> Tensor:
        """What the first call gets, with a row for each problem. By default nothing."""
        return images.new_zeros(len(images), 0)

    def regularize(
        self, images: Tensor, sigma: Tensor, scale: Scale, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The default method's call. As it stands, `denoise` sees values from about 0 to 1."""
        images, sigma = _to_unit_range(images, sigma, scale.darkest, scale.span)
        denoised, warm_start = self.denoise(images, sigma, warm_start)
        return _from_unit_range(denoised, scale.darkest, scale.span), warm_start

    def for_volumes(self, voxel_size: tuple[float, float, float] | None) -> "Prior":
        """Its form for problems (C, D, H, W)."""
        return self

    def removed(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """u − D(u), its squared norm, and the next warm start."""
        denoised, warm_start = self.denoise(images, sigma, warm_start)
        return *difference(images, denoised), warm_start


@elementwise
def _to_unit_range(
    images: Samples, sigma: Scalars, darkest: Scalars, span: Scalars
) -> tuple[Samples, Scalars]:
    return (images - darkest) / span, sigma / span


@elementwise
def _from_unit_range(images: Samples, darkest: Scalars, span: Scalars) -> Samples:
    return darkest + images * span
