"""From a caller's description of a scanner to the projectors' `Scan`, or what is wrong with it."""

import math
import warnings
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import as_real_tensor, check_count, check_positive
from ..kernels.projection.scan import Scan, longest_run


def checked_shape(shape: Any, names: str) -> tuple[int, ...]:
    sides = tuple(shape) if hasattr(shape, "__len__") else (shape,) * len(names)
    if len(sides) != len(names):
        raise ValueError(f"shape must be ({', '.join(names)}), not {sides}")
    for side in sides:
        check_count("each side of shape", side)
    return tuple(map(int, sides))


def checked_angles(angles_deg: Tensor | ArrayLike) -> Tensor:
    angles = as_real_tensor("angles_deg", angles_deg).double()
    if angles.requires_grad:
        raise ValueError("there is no gradient for the angles; pass angles_deg.detach()")
    if angles.ndim != 1 or not len(angles):
        raise ValueError(f"angles_deg must be a list of angles, not of shape {tuple(angles.shape)}")
    if len(angles) > 1 and 0 < angles.abs().max() < 6.3:
        warnings.warn(
            f"all angles are below 6.3 (the largest is {angles.abs().max():.3g}), so they look "
            "like radians, but degrees are expected; convert them with torch.rad2deg",
            stacklevel=4,
        )
    return angles


def plane_scan(
    shape: tuple[int, ...],
    detectors: int | None,
    center: float | None,
    spacing: float,
    axis: tuple[float, ...] | None,
    source_distance: float | None,
    detector_distance: float,
) -> Scan:
    """The arguments are `Radon`'s."""
    height, width = shape
    check_positive("spacing", spacing)
    if axis is not None and len(axis) != 2:
        raise ValueError(f"axis must be (row, column), not {axis}")
    row, column = (height // 2, width // 2) if axis is None else map(float, axis)
    if not (0 <= row <= height and 0 <= column <= width):
        raise ValueError(f"axis {axis} lies outside the image of shape {(height, width)}")
    side = max(height, width, 2 * max(row, column, height - 1 - row, width - 1 - column))
    steps = math.ceil(math.sqrt(2) * side)
    source, reach = _fan(source_distance, detector_distance, steps / 2)
    scan = Scan((height, width), 1, 0.0, float(spacing), row, column, source, reach, steps)
    detectors = math.ceil(2 * shadow(scan, steps / 2)) if detectors is None else detectors
    check_count("detectors", detectors)
    center = detectors // 2 if center is None else float(center)
    if not -0.5 <= center <= detectors - 0.5:
        raise ValueError(
            f"center {center:g} lies outside the detector, whose {detectors} cells are "
            f"numbered 0 to {detectors - 1}"
        )
    return scan._replace(cells=int(detectors), center=center)


def cone_scan(
    fan: Scan, slices: int, rows: int | None, center_row: float | None, center_slice: float | None
) -> Scan:
    """The arguments are `ConeBeam`'s."""
    for name, middle in (("center_row", center_row), ("center_slice", center_slice)):
        if middle is not None and not math.isfinite(middle):
            raise ValueError(f"{name} must be finite, not {middle}")
    center_slice = slices // 2 if center_slice is None else float(center_slice)
    if rows is None:
        farthest = max(center_slice, slices - 1 - center_slice) + 0.5
        zoom = fan.source / (fan.source - max(fan.shape) / 2)
        rows = 2 * math.ceil(farthest * zoom / fan.pitch) + 1
    check_count("rows", rows)
    center_row = rows // 2 if center_row is None else float(center_row)
    run = longest_run(max(center_row, rows - 1 - center_row) * fan.spacing / fan.reach)
    return fan._replace(
        slices=slices, rows=int(rows), center_slice=center_slice, center_row=center_row, run=run
    )


def whole_scene(scan: Scan, sample_radius: float | None) -> Scan:
    """The scan of an image with room for a sample of this radius."""
    if sample_radius is not None:
        check_positive("sample_radius", sample_radius)
        if scan.source and sample_radius >= scan.source - 1:
            raise ValueError(
                f"sample_radius {sample_radius:g} reaches the source, {scan.source:g} pixels away"
            )
        (height, width), row, column = scan.shape, scan.axis_row, scan.axis_column
        room = min(row, column, height - 1 - row, width - 1 - column)
        margin = max(math.ceil(sample_radius - room), 0)
        steps = scan.steps + math.ceil(2 * math.sqrt(2) * margin)
        scan = scan._replace(
            shape=(height + 2 * margin, width + 2 * margin),
            axis_row=row + margin,
            axis_column=column + margin,
            steps=min(steps, math.ceil(2 * scan.source) - 1) if scan.source else steps,
        )
    return scan


def slices_crossed(scan: Scan, first_row: float, last_row: float, radius: float) -> range:
    """The slices, within the volume or not, that these rows' rays cross inside this radius."""
    heights = [
        scan.center_slice + (row - scan.center_row) * scan.pitch * (1 + side * radius / scan.source)
        for row in (first_row, last_row)
        for side in (-1, 1)
    ]
    return range(math.floor(min(heights)), math.ceil(max(heights)) + 1)


def rows_crossing(scan: Scan, first_slice: float, last_slice: float, radius: float) -> range:
    """The rows, on the detector or not, whose rays cross these slices inside this radius."""
    rows = [
        scan.center_row + (z - scan.center_slice) / scan.pitch / (1 + side * radius / scan.source)
        for z in (first_slice, last_slice)
        for side in (-1, 1)
    ]
    return range(math.floor(min(rows)), math.ceil(max(rows)) + 1)


def with_slices(scan: Scan, start: int, stop: int) -> Scan:
    return scan._replace(slices=stop - start, center_slice=scan.center_slice - start)


def shadow(scan: Scan, radius: float) -> float:
    """How many cells from the center a ray falls that passes the axis at `radius`."""
    if not scan.source:
        return radius / scan.spacing
    return scan.reach * radius / math.sqrt(scan.source**2 - radius**2) / scan.spacing


def ray_offsets(scan: Scan, cells: Tensor) -> tuple[Tensor, Tensor]:
    """How far from the axis these cells' rays pass, and their angles to the central ray."""
    along = (cells - scan.center) * scan.spacing
    if not scan.source:
        return along, 0 * along
    tilt = (along / scan.reach).atan()
    return scan.source * tilt.sin(), tilt


def _fan(source: float | None, detector: float, radius: float) -> tuple[float, float]:
    """The source's distance to the axis and to the detector."""
    check_positive("detector_distance", detector, or_zero=True)
    if source is None:
        if detector:
            raise ValueError(f"detector_distance {detector:g} needs a source_distance too")
        return 0.0, 0.0
    if not radius < source < math.inf:
        raise ValueError(
            f"source_distance {source:g} must exceed the image's radius, {radius:g} pixels"
        )
    return float(source), float(source + detector)
