"""Cone-beam projection, for a circular orbit and a flat detector."""

from typing import Self

from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import as_real_tensor
from .field_of_view import fit_field, reaches_end_rows
from .scan_geometry import checked_shape, cone_scan, plane_scan
from .scanner import Scanner


class ConeBeam(Scanner):
    """Line integrals of volumes (..., D, H, W), as data (..., rows, angles, detectors).

    The slices are stacked along the rotation axis. Row `rows // 2` is the fan-beam `Radon` of slice
    `D // 2`. Lengths are in pixels, and cells are square. `fbp` is the FDK algorithm.
    The arguments that are not listed here are `Radon`'s.

    Args:
        shape: (D, H, W), or the side of a cube.
        rows: the detector's; by default enough for the cylinder inside the volume.
        center_row: the row, whole or not, in the plane of the orbit; `rows // 2`.
        center_slice: the slice, whole or not, in that plane; `D // 2`.
        tall: whether the sample goes on above and below the volume. The operator then acts on a
            taller scene, of which `reconstruct` and `fbp` return `shape`.
    """

    spatial_ndim = 3

    def __init__(
        self,
        shape: int | tuple[int, int, int],
        angles_deg: Tensor | ArrayLike,
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        detectors: int | None = None,
        rows: int | None = None,
        center: float | None = None,
        center_row: float | None = None,
        center_slice: float | None = None,
        spacing: float = 1.0,
        axis: tuple[float, float] | None = None,
        sample_radius: float | None = None,
        tall: bool = False,
    ) -> None:
        if source_distance is None:
            raise ValueError("a cone beam needs a source_distance; for parallel rays, use Radon")
        sides = checked_shape(shape, "DHW")
        geometry = detectors, center, spacing, axis, source_distance, detector_distance
        fan = plane_scan(sides[1:], *geometry)
        scan = cone_scan(fan, sides[0], rows, center_row, center_slice)
        super().__init__(angles_deg, scan, sample_radius, tall)

    @classmethod
    def for_scan(
        cls,
        data: Tensor | ArrayLike,
        angles_deg: Tensor | ArrayLike,
        *,
        source_distance: float,
        detector_distance: float = 0.0,
        cell_size: float = 1.0,
        center: float | None = None,
        center_row: float | None = None,
        size: int | None = None,
    ) -> Self:
        """As `Radon.for_scan`, for line integrals (..., rows, angles, cells).

        The volume has a slice for each row. The rows are centred on the plane of the orbit, unless
        `center_row` says otherwise. `tall` is set if the first or last row sees the sample.
        """
        data = as_real_tensor("data", data)
        if data.ndim < 3:
            raise ValueError(f"data must be (..., rows, angles, cells), not {tuple(data.shape)}")
        geometry = center, size, source_distance, detector_distance, cell_size
        field, rows = fit_field(data, angles_deg, *geometry), data.shape[-3]
        middle = (rows - 1) / 2 if center_row is None else center_row
        return cls(
            (rows, field.size, field.size),
            angles_deg,
            rows=rows,
            center_row=middle,
            center_slice=middle,
            tall=reaches_end_rows(data),
            **field.options,
        )

    @property
    def rows(self) -> int:
        return self._scan.rows
