"""Cone-beam projection, for a circular orbit and a flat detector."""

from typing import Self

from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional

from ..checks import as_real_tensor
from ..kernels import projection
from ..kernels.projection.scan import Scan
from ..modules import with_parts
from .detector_roll import enlarged, margins, rolled, upright
from .field_of_view import fit_field, reaches_end_rows
from .scan_geometry import (
    checked_shape,
    cone_scan,
    plane_scan,
    rows_crossing,
    slices_crossed,
    whole_scene,
    with_slices,
)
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
        roll_deg: by how much the detector is turned in its plane. The rotation axis falls on cell
            `center + (row − center_row)·tan(roll)`.
        tall: whether the sample goes on above and below the volume. The operator then acts on a
            taller scene, of which `reconstruct` and `fbp` return `shape`.
    """

    spatial_ndim = 3
    roll_deg = 0.0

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
        roll_deg: float = 0.0,
        spacing: float = 1.0,
        axis: tuple[float, float] | None = None,
        sample_radius: float | None = None,
        tall: bool = False,
    ) -> None:
        if source_distance is None:
            raise ValueError("a cone beam needs a source_distance; for parallel rays, use Radon")
        if not abs(roll_deg) <= 45:
            raise ValueError(
                f"roll_deg must be from -45 to 45, not {roll_deg}; turn the data by quarters first"
            )
        sides = checked_shape(shape, "DHW")
        geometry = detectors, center, spacing, axis, source_distance, detector_distance
        fan = plane_scan(sides[1:], *geometry)
        scan = cone_scan(fan, sides[0], rows, center_row, center_slice)
        scene = whole_scene(scan, sample_radius)
        if tall:
            beyond, radius = margins(scan, roll_deg)[0], sample_radius or max(scene.shape) / 2
            crossed = slices_crossed(scan, -beyond, scan.rows - 1 + beyond, radius)
            scene = with_slices(scene, min(crossed.start, 0), max(crossed.stop, scan.slices))
        super().__init__(angles_deg, scan, scene, sample_radius)
        self.roll_deg = float(roll_deg)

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
        roll_deg: float = 0.0,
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
            roll_deg=roll_deg,
            tall=reaches_end_rows(data),
            **field.options,
        )

    @property
    def rows(self) -> int:
        return self._scan.rows

    @property
    def center_row(self) -> float:
        return self._scan.center_row

    def slab(self, start: int, stop: int, radius: float | None = None) -> tuple[Self, slice]:
        """The cone of the slices from `start` up to `stop`, and the detector rows that it takes.

        Those are the rows that see these slices. Its scene has every slice that their rays cross.
        Given the `radius` within which the sample lies, the corners beyond it do not count.
        """
        scene, image = self._scan, self._framed or self._scan
        if not 0 <= start < stop <= image.slices:
            raise ValueError(f"slices {start}:{stop} are not among the volume's {image.slices}")
        radius = min((radius or scene.steps / 2) + scene.run / 2 + 1, scene.source - 1)
        beyond = margins(scene, self.roll_deg)[0]
        seeing = rows_crossing(image, start, stop - 1, radius)
        first = max(min(seeing.start, scene.rows - 1) - beyond, 0)
        end = min(max(seeing.stop, 1) + beyond, scene.rows)
        crossed = slices_crossed(scene, first - beyond, end - 1 + beyond, radius)
        below = round(scene.center_slice - image.center_slice)
        low = min(max(crossed.start, 0), below + start)
        high = max(min(crossed.stop, scene.slices), below + stop)
        part = with_parts(self)
        part._scan, part._framed = (
            scan._replace(rows=end - first, center_row=scan.center_row - first)
            for scan in (with_slices(scene, low, high), with_slices(image, start, stop))
        )
        return part, slice(first, end)

    def _project(self, images: Tensor) -> Tensor:
        if not self.roll_deg:
            return super()._project(images)
        scan = enlarged(self._scan, self.roll_deg)
        data = projection.project(images, self._angles_for(images.device), scan)
        rows, cells = margins(self._scan, self.roll_deg)
        data = rolled(data, self.roll_deg, scan.center_row, scan.center)
        return data[:, rows:-rows, :, cells:-cells].contiguous()

    def _back_project(self, data: Tensor) -> Tensor:
        if not self.roll_deg:
            return super()._back_project(data)
        scan = enlarged(self._scan, self.roll_deg)
        rows, cells = margins(self._scan, self.roll_deg)
        data = functional.pad(data, (cells, cells, 0, 0, rows, rows))
        data = rolled(data, -self.roll_deg, scan.center_row, scan.center)
        return projection.back_project(data, self._angles_for(data.device), scan)

    def _filtered_back_projection(
        self, data: Tensor, scan: Scan, window: str, is_centred: bool
    ) -> Tensor:
        data = upright(data, self.roll_deg, scan.center_row, scan.center)
        return super()._filtered_back_projection(data, scan, window, is_centred)
