"""The Radon transform, for a parallel or a fan beam."""

from typing import Any, Self

from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import as_real_tensor
from .field_of_view import fit_field
from .scan_geometry import checked_shape, plane_scan, whole_scene
from .scanner import Scanner

_LEAST_FOURIER_SIDE = 128  # below it, rays through a stack of slices are as quick


class Radon(Scanner):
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
        sample_radius: how far from the axis the sample reaches, if that is beyond the image. The
            operator then acts on a larger scene, of which `reconstruct` and `fbp` return `shape`.
        projector: "rays" sums along each ray. "fourier" goes through the image's spectrum, which is
            far quicker for large images, and needs a parallel beam. "fastest" picks one by size.
    """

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
        sample_radius: float | None = None,
        projector: str = "rays",
    ) -> None:
        geometry = detectors, center, spacing, axis, source_distance, detector_distance
        scan = plane_scan(checked_shape(shape, "HW"), *geometry)
        super().__init__(angles_deg, scan, whole_scene(scan, sample_radius), sample_radius)
        if projector not in ("rays", "fourier", "fastest"):
            raise ValueError(f"projector must be rays, fourier or fastest, not {projector!r}")
        if projector == "fourier" and scan.source:
            raise ValueError('the fourier projector needs a parallel beam; use projector="rays"')
        if projector == "fastest":
            is_large = min(self.scene_shape) >= _LEAST_FOURIER_SIDE
            projector = "fourier" if is_large and not scan.source else "rays"
        self.projector = projector

    @classmethod
    def for_scan(
        cls,
        sinograms: Tensor | ArrayLike,
        angles_deg: Tensor | ArrayLike,
        *,
        center: float | None = None,
        size: int | None = None,
        source_distance: float | None = None,
        detector_distance: float = 0.0,
        cell_size: float = 1.0,
        projector: str = "rays",
    ) -> Self:
        """The operator for line integrals (..., angles, cells). A pixel is a cell at the axis.

        The distances are in the unit of `cell_size`, which is measured on the detector. The image
        is as wide as the detector, or as the whole field of a half acquisition, unless `size` is
        given. `sample_radius` is set if the data shows that the sample reaches beyond it.
        """
        geometry = center, size, source_distance, detector_distance, cell_size
        field = fit_field(as_real_tensor("sinograms", sinograms), angles_deg, *geometry)
        return cls(field.size, angles_deg, projector=projector, **field.options)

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
