"""Convolution with a point-spread function."""

import copy
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..checks import as_real_tensor, check_count, check_images, check_positive
from ..kernels.correlation import Correlation
from ..kernels.native import needs_gradient
from ..kernels.padding import crop, pad
from . import convolution
from .base import LinearOperator, apply_linear, map_batch
from .convolution import Convolution, Structure
from .diagonal import Diagonal
from .selection import Selection, flatten_batch

BOUNDARIES = ("symmetric", "reflect", "circular", "zeros", "open")


def gaussian_psf(sigma: float | Tensor, radius: int | None = None) -> Tensor:
    """The taps of `scipy.ndimage.gaussian_filter`, in float64 unless `sigma` is a tensor.

    Gradients flow to a tensor `sigma`. Fix `radius` (by default 4σ) to keep the size as it changes.
    """
    check_positive("sigma", sigma.item() if isinstance(sigma, Tensor) else sigma)
    sigma = sigma if isinstance(sigma, Tensor) else torch.tensor(sigma, dtype=torch.float64)
    radius = int(4 * sigma.item() + 0.5) if radius is None else radius
    check_count("radius", radius, least=0)
    taps = torch.exp(-0.5 * (torch.arange(-radius, radius + 1, device=sigma.device) / sigma) ** 2)
    return torch.outer(taps, taps) / taps.sum() ** 2


class _Known(NamedTuple):
    source: Tensor
    version: int
    values: Tensor
    structure: Structure


class Blur(LinearOperator):
    """True convolution with `psf`, taken as given and centred at `size // 2`.

    Args:
        psf: (h, w), or (..., C, h, w) for one PSF for each channel or image. An `nn.Parameter`
            is learned.
        boundary: what lies past the edge. "symmetric" (SciPy's "reflect"), "reflect" (SciPy's
            "mirror"), "circular", "zeros", or "open": more of the scene, unknown. The open blur
            maps (H + h − 1, W + w − 1) to (H, W), and `reconstruct` returns the middle (H, W).
    """

    psf: Tensor

    def __init__(self, psf: Tensor | ArrayLike, boundary: str = "symmetric") -> None:
        super().__init__()
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}")
        values = as_real_tensor("psf", psf)
        if values.ndim < 2 or not values.numel():
            raise ValueError(
                f"psf must be shaped (h, w) or (..., C, h, w), not {tuple(values.shape)}"
            )
        if not values.flatten(-2).any(-1).all():
            raise ValueError("psf is zero everywhere, so nothing of the image would be seen")
        if isinstance(psf, nn.Parameter):
            self.psf = psf
        else:
            self.register_buffer("psf", values)
        self.boundary = boundary
        self._known: _Known | None = None
        self._bound: tuple[Tensor, Convolution] | None = None

    def forward(self, images: Tensor) -> Tensor:
        if self._bound and not torch.is_grad_enabled():  # in a solver's loop, checked already
            return self._bound[1].forward(images)
        check_images("images", images)
        shape = self._frame(images).shape[-2:]
        if 0 in shape:
            raise ValueError(
                f"with the open boundary, images of shape {tuple(images.shape)} must be at "
                f"least as large as the PSF, {tuple(self.psf.shape)}"
            )
        return self._convolve(images, shape, transposed=False)

    def adjoint(self, data: Tensor) -> Tensor:
        if self._bound and not torch.is_grad_enabled():
            return self._bound[1].adjoint(data)
        check_images("data", data)
        return self._convolve(data, data.shape[-2:], transposed=True)

    def initial_guess(self, data: Tensor) -> Tensor:
        return self._unframe(data)

    def extra_repr(self) -> str:
        return f"psf={tuple(self.psf.shape)}, boundary={self.boundary!r}"

    def _convolve(self, images: Tensor, shape: Any, *, transposed: bool) -> Tensor:
        if self._bound:
            psf, plan = self._bound
        else:
            psf = self._fit(flatten_batch("psf", self.psf, images.shape[:-3]), images)
            plan = convolution.plan(psf, self._structure(), self.boundary, tuple(shape))
        first, second = (plan.adjoint, plan.forward) if transposed else (plan.forward, plan.adjoint)
        if needs_gradient(psf):
            return map_batch(first, "images", images)
        return map_batch(lambda batch: apply_linear(first, second, batch), "images", images)

    def _fit(self, psf: Tensor, images: Tensor) -> Tensor:
        channels = (1, *images.shape)[-3]
        if psf.shape[1] not in (1, channels):
            raise ValueError(
                f"psf of shape {tuple(self.psf.shape)} has {psf.shape[1]} channels, but images of "
                f"shape {tuple(images.shape)} have {channels}; one PSF an image is (N, 1, h, w)"
            )
        return psf.to(images.device, torch.promote_types(images.dtype, torch.float32))

    def _structure(self) -> Structure:
        """On a GPU, where reading the PSF stalls the device, it is read only after a change."""
        psf = self.psf
        if psf.requires_grad or psf.is_inference():  # the latter have no version
            return Structure.of(psf if needs_gradient(psf) else psf.detach())
        known = self._known
        if (
            known is None
            or known.source is not psf
            or known.version != psf._version
            or (psf.is_cpu and not torch.equal(known.values, psf))
        ):
            known = self._known = _Known(psf, psf._version, psf.clone(), Structure.of(psf))
        return known.structure

    def _bind(self, images: Tensor, selection: Selection) -> "Blur":
        psf, structure = self._fit(selection.take("psf", self.psf), images), self._structure()
        height, width = self._frame(images).shape[-2:]
        plan = convolution.plan(psf, structure, self.boundary, (height, width))
        bound = copy.copy(self)
        bound._bound = (psf, plan)
        return bound

    def _residual(self, images: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        forward = self._bound and self._bound[1].forward
        if type(self) is Blur and isinstance(forward, Correlation) and not torch.is_grad_enabled():
            return forward.residual(images, data)
        return super()._residual(images, data)

    def _diagonal(self, images: Tensor) -> Diagonal | None:
        assert self._bound is not None
        if type(self).forward is not Blur.forward:
            return None
        height, width = images.shape[-2:]
        return convolution.diagonal(self._bound[0], self.boundary, (height, width))

    def _transfer_power(self, data: Tensor, grid: tuple[int, int]) -> Tensor:
        psf = self._fit(flatten_batch("psf", self.psf.detach(), data.shape[:-3]), data)
        return convolution.power_spectrum(psf, grid)

    def _frame(self, images: Tensor) -> Tensor:
        return crop(images, convolution.margins_of(self.psf)) if self.boundary == "open" else images

    def _unframe(self, images: Tensor) -> Tensor:
        if self.boundary != "open":
            return images
        return pad(images, convolution.margins_of(self.psf), "replicate")
