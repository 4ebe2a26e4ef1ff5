"""Convolution with a point-spread function."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..arrays import accepts_arrays
from ..checks import as_real_tensor, axis_names, check_count, check_images, check_positive
from ..kernels.correlation import Correlation, fast_length
from ..kernels.dispatch import needs_gradient
from ..kernels.padding import crop, pad
from ..kernels.vectors import each
from . import convolution
from .base import LinearOperator, Operator, Shape
from .batched import apply_linear, map_batch
from .convolution import Convolution, Structure
from .diagonal import Diagonal
from .least_squares import Fit, LeastSquares
from .preconditioner import Preconditioner
from .selection import Selection, flatten_batch

Kept = TypeVar("Kept")

BOUNDARIES = ("symmetric", "reflect", "circular", "zeros", "open")
# Of the peak, in the preconditioner: a sharper inverse rings from the edges. From training crops.
_LEAST_POWER = 0.015


def gaussian_psf(sigma: float | Tensor, radius: int | None = None) -> Tensor:
    """The taps of `scipy.ndimage.gaussian_filter`, in float64 unless `sigma` is a tensor.

    Gradients flow to a tensor `sigma`. Fix `radius` (by default 4σ) to keep the size as it changes.
    """
    check_positive("sigma", sigma.item() if isinstance(sigma, Tensor) else sigma)
    if not isinstance(sigma, Tensor):  # on the host, since not every device has float64
        sigma = torch.tensor(sigma, dtype=torch.float64, device="cpu")
    radius = int(4 * sigma.item() + 0.5) if radius is None else radius
    check_count("radius", radius, least=0)
    taps = torch.exp(-0.5 * (torch.arange(-radius, radius + 1, device=sigma.device) / sigma) ** 2)
    return torch.outer(taps, taps) / taps.sum() ** 2


class Blur(LinearOperator):
    """True convolution with `psf`, taken as given and centred at `size // 2`.

    Args:
        psf: (h, w), or (..., C, h, w) for one PSF for each channel or image. An `nn.Parameter`
            is learned.
        boundary: what lies past the edge. "symmetric" (SciPy's "reflect"), "reflect" (SciPy's
            "mirror"), "circular", "zeros", or "open": more of the scene, unknown. The open blur
            maps (H + h − 1, W + w − 1) to (H, W), and `reconstruct` returns the middle (H, W).
        ndim: 3 blurs volumes (..., C, D, H, W), with a PSF (d, h, w) or (..., C, d, h, w).
        voxel_size: (z, y, x) in any one unit. It tells the prior how far apart the planes lie.
    """

    psf: Tensor
    guesses_well = True

    def __init__(
        self,
        psf: Tensor | ArrayLike,
        boundary: str = "symmetric",
        ndim: int = 2,
        voxel_size: tuple[float, float, float] | None = None,
    ) -> None:
        super().__init__()
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}")
        if ndim not in (2, 3):
            raise ValueError(f"ndim must be 2 for pictures or 3 for volumes, not {ndim!r}")
        if voxel_size is not None:
            if ndim != 3 or len(voxel_size) != 3:
                raise ValueError(
                    f"voxel_size is (z, y, x) and needs ndim=3, not {voxel_size} with ndim={ndim}"
                )
            for length in voxel_size:
                check_positive("voxel_size", length)
            self.voxel_size = voxel_size
        values = as_real_tensor("psf", psf)
        if values.ndim < ndim or not values.numel():
            axes = axis_names(ndim).lower()
            raise ValueError(
                f"psf must be shaped ({axes}) or (..., C, {axes}), not {tuple(values.shape)}"
            )
        if not values.flatten(-ndim).any(-1).all():
            raise ValueError("psf is zero everywhere, so nothing of the image would be seen")
        if isinstance(psf, nn.Parameter):
            self.psf = psf
        else:
            self.register_buffer("psf", values)
        self.boundary = boundary
        self.mirrors_the_scene = boundary in ("symmetric", "reflect")
        if ndim != self.spatial_ndim:
            self.spatial_ndim = ndim
        self._bound: tuple[Tensor, Convolution] | None = None
        self._kept: dict[str, tuple[object, Any]] = {}

    def forward(self, images: Tensor) -> Tensor:
        if self._bound and not torch.is_grad_enabled():  # in a solver's loop, checked already
            return self._bound[1].forward(images)
        check_images("images", images, spatial_ndim=self.spatial_ndim)
        return self._convolve(images, self._frame_sides(images), transposed=False)

    @accepts_arrays
    def adjoint(self, data: Tensor) -> Tensor:
        if self._bound and not torch.is_grad_enabled():
            return self._bound[1].adjoint(data)
        check_images("data", data, spatial_ndim=self.spatial_ndim)
        return self._convolve(data, data.shape[-self.spatial_ndim :], transposed=True)

    def data_shape_for(self, image_shape: Shape) -> Shape:
        return self._resized(image_shape, -1)

    def image_shape_for(self, data_shape: Shape) -> Shape:
        return self._resized(data_shape, 1)

    def initial_guess(self, data: Tensor) -> Tensor:
        return self.add_margins(data)

    def solve_least_squares(self, task: LeastSquares) -> Fit:
        """In closed form for each problem whose blur a transform makes diagonal."""
        diagonal, holds = self._keep("diagonal", None, lambda: self._diagonal(task.start)), None
        if diagonal is None or (task.weigh is not None and task.is_unweighted is None):
            return super().solve_least_squares(task)
        for rows in (diagonal.holds, task.is_unweighted):
            holds = holds if rows is None else rows if holds is None else holds & rows
        if holds is None or holds.all():
            return self._closed_form(diagonal, task)
        searched = super().solve_least_squares(task)
        if not holds.any():
            return searched
        exact = self._closed_form(diagonal, task).image
        image = torch.where(each(holds, exact), exact, searched.image)
        return Fit(image, warm_start=searched.warm_start)

    def extra_repr(self) -> str:
        volume = ", ndim=3" if self.spatial_ndim == 3 else ""
        return f"psf={tuple(self.psf.shape)}, boundary={self.boundary!r}{volume}"

    def _closed_form(self, diagonal: Diagonal, task: LeastSquares) -> Fit:
        target = self._keep("target", task.data, lambda: diagonal.transform(task.data))
        u, misfit = diagonal.fit(task.anchor, target, task.damping)
        if diagonal.is_exact and not torch.is_grad_enabled():
            return Fit(u, misfit)
        # One Newton step. The PSF's gradient comes this way too.
        downhill = each(task.damping, u) * (task.anchor - u) - self.adjoint(self(u) - task.data)
        return Fit(u + diagonal.solve(downhill, task.damping))

    def _keep(self, name: str, source: object, make: Callable[[], Kept]) -> Kept:
        """Work it out once for a bound blur. Autograd must see each step do the same work."""
        if self._bound is None or torch.is_grad_enabled():
            return make()
        if name not in self._kept or self._kept[name][0] is not source:
            self._kept[name] = source, make()
        return self._kept[name][1]

    def _convolve(self, images: Tensor, sides: Shape, *, transposed: bool) -> Tensor:
        ndim = self.spatial_ndim
        if self._bound:
            psf, plan = self._bound
        else:
            psf = self._fit(flatten_batch("psf", self.psf, images.shape[: -ndim - 1], ndim), images)
            # Reading the PSF would stall a GPU in every call.
            structure = self._structure() if self.psf.is_cpu else Structure()
            plan = convolution.plan(psf, structure, self.boundary, tuple(sides))
        first, second = (plan.adjoint, plan.forward) if transposed else (plan.forward, plan.adjoint)
        if needs_gradient(psf):
            return map_batch(first, "images", images, ndim)
        return map_batch(lambda batch: apply_linear(first, second, batch), "images", images, ndim)

    def _fit(self, psf: Tensor, images: Tensor) -> Tensor:
        channels = (1, *images.shape)[-self.spatial_ndim - 1]
        if psf.shape[1] not in (1, channels):
            axes = axis_names(self.spatial_ndim).lower()
            raise ValueError(
                f"psf of shape {tuple(self.psf.shape)} has {psf.shape[1]} channels, but images of "
                f"shape {tuple(images.shape)} have {channels}; one PSF an image is (N, 1, {axes})"
                + (
                    ", and a volume's PSF needs ndim=3"
                    if self.psf.ndim == 3 == psf.ndim - 1
                    else ""
                )
            )
        return psf.to(images.device, torch.promote_types(images.dtype, torch.float32))

    def _structure(self) -> Structure:
        if self.spatial_ndim != 2:
            return Structure()
        return Structure.of(self.psf if needs_gradient(self.psf) else self.psf.detach())

    def _frame_sides(self, images: Tensor) -> Shape:
        sides = self.data_shape_for(images.shape)[-self.spatial_ndim :]
        if min(sides) < 1:
            raise ValueError(
                f"with the open boundary, images of shape {tuple(images.shape)} must be at "
                f"least as large as the PSF, {tuple(self.psf.shape)}"
            )
        return sides

    def _resized(self, shape: Shape, sign: int) -> Shape:
        if self.boundary != "open":
            return tuple(shape)
        axes = range(-self.spatial_ndim, 0)
        return (*shape[: axes[0]], *(shape[a] + sign * (self.psf.shape[a] - 1) for a in axes))

    def bind(self, images: Tensor, selection: Selection) -> Operator:
        if self.spatial_ndim != selection.spatial_ndim:  # it blurs each plane of a volume's data
            return super().bind(images, selection)
        psf = self._fit(selection.take("psf", self.psf), images)
        return self._planned(psf, self._structure(), images)

    def with_psf(self, psf: Tensor, images: Tensor) -> Operator:
        return self._planned(psf, Structure.of(psf) if psf.ndim == 4 else Structure(), images)

    def _planned(self, psf: Tensor, structure: Structure, images: Tensor) -> "Blur":
        plan = convolution.plan(psf, structure, self.boundary, self._frame_sides(images))
        bound = copy.copy(self)
        bound._bound, bound._kept = (psf, plan), {}
        return bound

    def residual_and_misfit(self, images: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        forward = self._bound and self._bound[1].forward
        if type(self) is Blur and isinstance(forward, Correlation) and not torch.is_grad_enabled():
            return forward.residual(images, data)
        return super().residual_and_misfit(images, data)

    def symmetric_filter(self) -> Correlation | None:
        return self._bound[1].symmetric_filter if self._bound and type(self) is Blur else None

    def _diagonal(self, images: Tensor) -> Diagonal | None:
        if not self._bound or self.spatial_ndim != 2 or type(self).forward is not Blur.forward:
            return None
        height, width = images.shape[-2:]
        return convolution.diagonal(self._bound[0], self.boundary, (height, width))

    def preconditioner(self, images: Tensor) -> Preconditioner | None:
        return self._keep("preconditioner", None, lambda: self._circulant(images))

    def _circulant(self, images: Tensor) -> Preconditioner | None:
        """A mirror folds light back in, so GGᵀ is far from a filter, and the search would stall."""
        if self._bound is None or self.boundary in ("symmetric", "reflect"):
            return None
        psf, grid = self._bound[0], self._frame_sides(images)
        if self.boundary != "circular":
            grid = tuple(fast_length(n + taps) for n, taps in zip(grid, psf.shape[2:], strict=True))
        power = convolution.power_spectrum(psf, grid)
        peak = power.amax(tuple(range(2, psf.ndim)), keepdim=True)
        return Preconditioner(power + _LEAST_POWER * peak, tuple(grid), is_dual=True)

    def bound_psf(self) -> Tensor | None:
        return self._bound[0] if self._bound else None

    def transfer_power(self, data: Tensor, grid: tuple[int, int]) -> Tensor | None:
        if self._bound is None:
            return None
        spectrum = partial(convolution.power_spectrum, self._bound[0].detach(), grid)
        power = self._keep(f"power on {grid}", None, spectrum)
        return power if self.spatial_ndim == 2 else power.mean((1, 2))[:, None]

    def crop_margins(self, images: Tensor) -> Tensor:
        if self.boundary != "open":
            return images
        return crop(images, convolution.margins_of(self.psf, self.spatial_ndim))

    def add_margins(self, images: Tensor) -> Tensor:
        if self.boundary != "open":
            return images
        return pad(images, convolution.margins_of(self.psf, self.spatial_ndim), "replicate")
