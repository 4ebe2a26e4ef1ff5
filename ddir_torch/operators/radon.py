"""The Radon transform, for a parallel or a fan beam."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import as_real_tensor, check_count, check_images, check_positive
from ..kernels import projection
from ..kernels.correlation import fast_length, squared_frequencies
from ..kernels.projection import Scan
from .base import LinearOperator, apply_linear, map_batch
from .fbp import filtered_back_projection, view_weights
from .preconditioner import Preconditioner
from .selection import Selection


class Radon(LinearOperator):
    """Line integrals of images (..., H, W), as sinograms (..., angles, detectors).

    By default it equals scikit-image's `radon(circle=False)`, transposed. Lengths are in pixels.

    Args:
        shape: (H, W), or the side of a square.
        angles_deg: in degrees, in any order.
        detectors: the number of cells; by default enough for the diagonal.
        center: the cell, whole or not, onto which the rotation axis falls; `detectors // 2`.
        spacing: the width of a cell.
        axis: the (row, column) of the rotation axis in the image; `(H // 2, W // 2)`.
        source_distance: from the axis to the source of a fan beam with a flat detector.
        detector_distance: from the axis to that detector.
    """

    angles_deg: Tensor
    view_axis = -2

    def __init__(
        self,
        shape: int | tuple[int, int],
        angles_deg: Tensor | ArrayLike,
        *,
        detectors: int | None = None,
        center: float | None = None,
        spacing: float = 1.0,
        axis: tuple[float, float] | None = None,
        source_distance: float | None = None,
        detector_distance: float = 0.0,
    ) -> None:
        super().__init__()
        self.register_buffer("angles_deg", _checked_angles(angles_deg))
        height, width = _checked_shape(shape)
        check_positive("spacing", spacing)
        row, column = (height // 2, width // 2) if axis is None else map(float, axis)
        if not (0 <= row <= height and 0 <= column <= width):
            raise ValueError(f"axis {axis} lies outside the image of shape {(height, width)}")
        side = max(height, width, 2 * max(row, column, height - 1 - row, width - 1 - column))
        steps = math.ceil(math.sqrt(2) * side)
        source, reach, span = _fan(source_distance, detector_distance, steps)
        detectors = math.ceil(span / spacing) if detectors is None else detectors
        check_count("detectors", detectors)
        center = detectors // 2 if center is None else float(center)
        if not -0.5 <= center <= detectors - 0.5:
            raise ValueError(
                f"center {center:g} lies outside the detector, whose {detectors} cells are "
                f"numbered 0 to {detectors - 1}"
            )
        self._scan = Scan(
            (height, width), int(detectors), center, spacing, row, column, source, reach, steps
        )

    @classmethod
    def from_torch_radon(
        cls,
        resolution: int,
        angles: Tensor | ArrayLike,
        det_count: int = -1,
        det_spacing: float = 1.0,
    ) -> Self:
        """The geometry of `torch_radon.Radon` with these arguments. Angles are in radians."""
        cells, middle = det_count if det_count > 0 else resolution, (resolution - 1) / 2
        degrees = as_real_tensor("angles", angles).double().rad2deg()
        geometry: Any = {"detectors": cells, "center": (cells - 1) / 2, "spacing": det_spacing}
        return cls(resolution, degrees, axis=(middle, middle), **geometry)

    @property
    def shape(self) -> tuple[int, int]:
        return self._scan.shape

    @property
    def detectors(self) -> int:
        return self._scan.cells

    @property
    def center(self) -> float:
        return self._scan.center

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images)
        if images.shape[-2:] != self.shape:
            raise ValueError(
                f"this Radon takes images (..., {self.shape[0]}, {self.shape[1]}), "
                f"not {tuple(images.shape)}; build it with their shape"
            )
        return self._map(projection.project, projection.back_project, images)

    def adjoint(self, data: Tensor) -> Tensor:
        self._check_sinogram(data)
        return self._map(projection.back_project, projection.project, data)

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered back-projection, with "ramp", "shepp-logan", "cosine", "hamming" or "hann"."""
        self._check_sinogram(sinogram)
        if self._scan.source and view_weights(self._radians(sinogram), self._scan).sum() < 3:
            warnings.warn("FBP of a fan beam needs angles over 360°; use reconstruct", stacklevel=2)
        return self._fbp(sinogram, filter)

    def initial_guess(self, data: Tensor) -> Tensor:
        """FBP with the Hann window."""
        self._check_sinogram(data)
        return self._fbp(data, "hann")

    def extra_repr(self) -> str:
        return f"{self.shape}, {len(self.angles_deg)} angles, {self.detectors} detectors"

    def _fbp(self, sinogram: Tensor, window: str) -> Tensor:
        geometry = (self._radians(sinogram), self._scan, window)
        return map_batch(lambda b: filtered_back_projection(b, *geometry), "sinogram", sinogram)

    def _map(
        self, first: Callable[..., Tensor], second: Callable[..., Tensor], x: Tensor
    ) -> Tensor:
        maps = [partial(f, angles=self._radians(x), scan=self._scan) for f in (first, second)]
        return map_batch(lambda batch: apply_linear(maps[0], maps[1], batch.flatten(0, 1)), "x", x)

    def _radians(self, like: Tensor) -> Tensor:
        return self.angles_deg.to(like.device, torch.float64).deg2rad()

    def _check_sinogram(self, sinogram: Tensor) -> None:
        check_images("the sinogram", sinogram)
        angles, cells = len(self.angles_deg), self.detectors
        if sinogram.shape[-2:] != (angles, cells):
            remedy = "give one angle for each row, and detectors= for the columns"
            if sinogram.shape[-2:] == (cells, angles):
                remedy = "it looks transposed, so pass sinogram.mT"
            raise ValueError(
                f"the sinogram has shape {tuple(sinogram.shape)}, but the geometry has {angles} "
                f"angles and {cells} detectors; {remedy}"
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Half precision would shift the angles by up to 0.06°, so they never go below float32."""
        angles = self.angles_deg
        super()._apply(fn, recurse)
        if self.angles_deg.element_size() < 4:
            self.angles_deg = angles.to(self.angles_deg.device)
        return self

    def _bind(self, images: Tensor, selection: Selection) -> "Radon":
        bound = copy.copy(self)
        bound._buffers = {"angles_deg": self.angles_deg.to(images.device)}
        return bound

    def _least_block(self) -> int:
        return 16  # the planes that the projector takes in one vector

    def _preconditioner(self, images: Tensor) -> Preconditioner:
        """The Fourier slice theorem's 1/|ω|, which levels off where the views no longer overlap."""
        grid = (fast_length(self.shape[0] + 8), fast_length(self.shape[1] + 8))
        side, views = max(self.shape), len(self.angles_deg)
        radius = squared_frequencies(grid, images).sqrt().clamp(min=0.5 / side)
        density = self._scan.reach / self._scan.source if self._scan.source else 1
        eigenvalues = (views / math.pi / radius).clamp(min=side / 2) * density / self._scan.spacing
        return Preconditioner(eigenvalues, grid)


def _checked_shape(shape: Any) -> tuple[int, int]:
    sides = tuple(shape) if hasattr(shape, "__len__") else (shape, shape)
    if len(sides) != 2:
        raise ValueError(f"shape must be (H, W), not {sides}")
    for side in sides:
        check_count("each side of shape", side)
    return int(sides[0]), int(sides[1])


def _checked_angles(angles_deg: Tensor | ArrayLike) -> Tensor:
    angles = as_real_tensor("angles_deg", angles_deg).double()
    if angles.requires_grad:
        raise ValueError("Radon has no gradient for its angles; pass angles_deg.detach()")
    if angles.ndim != 1 or not len(angles):
        raise ValueError(f"angles_deg must be a list of angles, not of shape {tuple(angles.shape)}")
    if len(angles) > 1 and 0 < angles.abs().max() < 6.3:
        warnings.warn(
            f"all angles are below 6.3 (the largest is {angles.abs().max():.3g}), so they look "
            "like radians, but degrees are expected; convert them with torch.rad2deg",
            stacklevel=3,
        )
    return angles


def _fan(source: float | None, detector: float, diameter: int) -> tuple[float, float, float]:
    """The source's distance to the axis and to the detector, and the width of the shadow."""
    check_positive("detector_distance", detector, or_zero=True)
    if source is None:
        if detector:
            raise ValueError(f"detector_distance {detector:g} needs a source_distance too")
        return 0.0, 0.0, diameter
    if not diameter / 2 < source < math.inf:
        raise ValueError(
            f"source_distance {source:g} must exceed the image's radius, {diameter / 2:g} pixels"
        )
    reach = source + detector
    return source, reach, reach * diameter / math.sqrt(source**2 - diameter**2 / 4)
