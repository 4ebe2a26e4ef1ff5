"""What the parallel, fan and cone beams share."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional

from ..arrays import accepts_arrays
from ..checks import check_images
from ..kernels import gridding, projection
from ..kernels.correlation import fast_length, squared_frequencies
from ..kernels.projection.scan import Scan
from ..kernels.vectors import ratio
from ..modules import with_parts
from .base import LinearOperator, Operator
from .batched import apply_linear, map_batch
from .fbp import filtered_back_projection
from .missing_wedge import misses_a_wedge, outline
from .preconditioner import Preconditioner
from .redundancy import covered_arc
from .scan_geometry import checked_angles
from .selection import Selection

_PROJECTORS: dict[str, Any] = {"rays": projection, "fourier": gridding}
_FORCING = 0.05  # saves a sixth of the projections, at the same quality on random discs


class Scanner(LinearOperator):
    """Line integrals through a scene: the image, and any part of the sample that lies around it."""

    view_axis, guesses_well = -2, True
    angles_deg: Tensor
    projector = "rays"
    sample_radius: float | None = None
    _framed: Scan | None = None  # the scan of the image alone, where the scene is larger
    _needs_outline = False
    _preconditioners: dict[torch.dtype, Preconditioner] | None = None  # kept once it is bound

    def __init__(
        self,
        angles_deg: Tensor | ArrayLike,
        scan: Scan,
        scene: Scan,
        sample_radius: float | None,
    ) -> None:
        super().__init__()
        self.register_buffer("angles_deg", checked_angles(angles_deg))
        self._scan, self.sample_radius = scene, sample_radius
        self._framed = None if self._scan == scan else scan
        self._needs_outline = not (scan.rows or sample_radius) and misses_a_wedge(self.angles_deg)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the images that `fbp` and `reconstruct` return."""
        return (self._framed or self._scan).image_shape()

    @property
    def scene_shape(self) -> tuple[int, ...]:
        """Of the images that the operator takes, and `adjoint` and `initial_guess` return."""
        return self._scan.image_shape()

    @property
    def detectors(self) -> int:
        return self._scan.cells

    @property
    def center(self) -> float:
        return self._scan.center

    @property
    def pitch(self) -> float:
        """A cell's width as seen at the axis, in pixels."""
        return self._scan.pitch

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images)
        if images.shape[-self.spatial_ndim :] != self.scene_shape:
            remedy = f"the sample reaches beyond its shape, {self.shape}"
            raise ValueError(
                f"this {type(self).__name__} takes images (..., {str(self.scene_shape)[1:]}, not "
                f"{tuple(images.shape)}; {remedy if self._framed else 'build it with their shape'}"
            )
        return self._each(partial(apply_linear, self._project, self._back_project), images)

    @accepts_arrays
    def adjoint(self, data: Tensor) -> Tensor:
        self._check_data(data)
        return self._each(partial(apply_linear, self._back_project, self._project), data)

    @accepts_arrays
    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """Filtered back-projection, with "ramp", "shepp-logan", "cosine", "hamming" or "hann"."""
        scan, image = self._scan, self.fbp_of_any_arc(sinogram, filter)
        if scan.source:
            near = min(scan.center, scan.cells - 1 - scan.center)
            needed = 180 + 2 * math.degrees(math.atan(near * scan.spacing / scan.reach))
            arc = math.degrees(covered_arc(self.angles_deg.cpu().double().deg2rad()))
            if arc < needed - 2:  # the last degrees matter only at the rim
                warnings.warn(
                    f"FBP of this beam needs angles over {needed:.0f}° to 360°, but they cover "
                    f"{arc:.0f}°; use reconstruct",
                    stacklevel=2,
                )
        return image

    def fbp_of_any_arc(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """`fbp`, without its warning that a fan's views are too few for it."""
        return self._fbp(sinogram, self._framed or self._scan, filter)

    def initial_guess(self, data: Tensor) -> Tensor:
        """FBP with the Hann window. A uniform ellipse stands in for a wide wedge of lost views."""
        if not self._needs_outline:
            return self._fbp(data, self._scan, "hann", is_centred=True)
        self._check_data(data)
        body = self._each(partial(outline, self.angles_deg, self._scan), data)
        shadow = self(body)
        level = ratio(*((shadow * x).sum((-2, -1), keepdim=True) for x in (data, shadow)))
        return level * body + self._fbp(data - level * shadow, self._scan, "hann")

    def crop(self, scenes: Tensor) -> Tensor:
        """The images within these scenes."""
        return functional.pad(scenes, [-m for m in self._margins()]) if self._framed else scenes

    def data_shape_for(self, image_shape: tuple[int, ...]) -> tuple[int, ...]:
        return image_shape[0], *self._scan.data_shape(len(self.angles_deg))

    def image_shape_for(self, data_shape: tuple[int, ...]) -> tuple[int, ...]:
        return data_shape[0], *self.scene_shape

    def extra_repr(self) -> str:
        return f"{self.shape}, {len(self.angles_deg)} angles, {self.detectors} detectors"

    def _fbp(self, data: Tensor, scan: Scan, window: str, is_centred: bool = False) -> Tensor:
        self._check_data(data)
        return self._each(
            partial(
                self._filtered_back_projection, scan=scan, window=window, is_centred=is_centred
            ),
            data,
        )

    def _filtered_back_projection(
        self, data: Tensor, scan: Scan, window: str, is_centred: bool
    ) -> Tensor:
        angles = self._angles_for(data.device)
        back = _PROJECTORS[self.projector].interpolate_views
        return filtered_back_projection(
            data, angles, scan, window, self.sample_radius, back, is_centred
        )

    def _project(self, images: Tensor) -> Tensor:
        angles = self._angles_for(images.device)
        return _PROJECTORS[self.projector].project(images, angles, self._scan)

    def _back_project(self, data: Tensor) -> Tensor:
        angles = self._angles_for(data.device)
        return _PROJECTORS[self.projector].back_project(data, angles, self._scan)

    def _angles_for(self, device: torch.device) -> Tensor:
        """Where that device's projectors read them. Apple's GPUs have no float64."""
        return self.angles_deg if device.type == "mps" else self.angles_deg.to(device)

    def _each(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """The projectors know no channels."""
        return map_batch(lambda b: function(b.flatten(0, 1)), "the input", x, self.spatial_ndim)

    def _check_data(self, data: Tensor) -> None:
        check_images("the sinogram", data)
        *rows, angles, cells = expected = self._scan.data_shape(len(self.angles_deg))
        found = tuple(data.shape[-len(expected) :])
        if found != expected:
            remedy = "give one angle for each row, and detectors= for the columns"
            if rows:
                remedy = "its last axes must be (rows, angles, cells)"
            elif found == (cells, angles):
                remedy = "it looks transposed, so pass sinogram.mT"
            raise ValueError(
                f"the sinogram has shape {tuple(data.shape)}, but the geometry has "
                f"{f'{rows[0]} rows, ' if rows else ''}{angles} angles and {cells} detectors; "
                f"{remedy}"
            )

    def _margins(self) -> list[int]:
        """Of the scene around the image, in the order of `functional.pad`."""
        scene, image = self._scan, self._framed or self._scan
        below = round(scene.center_slice - image.center_slice)
        margins = [round(scene.axis_row - image.axis_row)] * 4
        return [*margins, below, scene.slices - image.slices - below] if scene.rows else margins

    def crop_margins(self, images: Tensor) -> Tensor:
        return self.crop(images)

    def add_margins(self, images: Tensor) -> Tensor:
        return functional.pad(images, self._margins(), "replicate") if self._framed else images

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Half precision would shift the angles by up to 0.06°, so they never go below float32."""
        angles = self.angles_deg
        if fn(torch.empty(0, device=angles.device)).is_mps:
            return self
        super()._apply(fn, recurse)
        if self.angles_deg.element_size() < 4:
            self.angles_deg = angles.to(self.angles_deg.device)
        return self

    def bind(self, images: Tensor, selection: Selection) -> Self:
        bound = with_parts(self, angles_deg=self._angles_for(images.device))
        bound._preconditioners = {}
        return bound

    def least_block(self) -> int:
        is_stacked = self.projector == "rays" and not self._scan.rows
        return 16 if is_stacked else 1  # the planes in that projector's widest vector

    def preconditioner(self, images: Tensor) -> Preconditioner:
        kept = {} if self._preconditioners is None else self._preconditioners
        if images.dtype not in kept:
            kept[images.dtype] = self._inverse_ramp(images)
        return kept[images.dtype]

    def _inverse_ramp(self, images: Tensor) -> Preconditioner:
        """The Fourier slice theorem's 1/|ω|, which levels off where the views no longer overlap."""
        scan = self._scan
        grid = (fast_length(scan.shape[0] + 8), fast_length(scan.shape[1] + 8))
        side, views = max(scan.shape), len(self.angles_deg)
        radius = squared_frequencies(grid, images).sqrt().clamp(min=0.5 / side)
        eigenvalues = (views / math.pi / radius).clamp(min=side / 2)
        eigenvalues = eigenvalues * radius.clamp(max=0.5).sinc() ** 2  # linear interpolation blurs
        eigenvalues = eigenvalues / scan.pitch ** (self.spatial_ndim - 1)
        return Preconditioner(eigenvalues, grid, forcing=_FORCING)


def scanner_in(operator: Operator, data: Tensor) -> Scanner | None:
    """The part of an operator that recorded this data, if it is a scan."""
    if operator.view_axis != -2 or data.is_complex():
        return None
    scanners = (part for part in operator.modules() if isinstance(part, Scanner))
    return next((s for s in scanners if s.data_shape_for((1,))[1:] == data.shape[2:]), None)
