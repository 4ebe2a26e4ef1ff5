"""Read from a scan how large its image is, and how far its sample reaches."""

import math
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional

from ..checks import as_real_tensor, check_positive
from ..kernels.projection.scan import Scan
from .fbp import filtered_back_projection
from .redundancy import sees_both_sides
from .scan_geometry import checked_shape, plane_scan, ray_offsets

_HALF_ACQUISITION = 0.4  # of the detector: an axis nearer to its edge was put there on purpose
_VISIBLE = 0.08  # of the longest line integral; drift in the flat field stays below
_CUT_VIEWS = 0.03  # the share of views in which the sample must be seen; fewer may be zingers
_WIDEST, _NEAR_SOURCE = 4.0, 0.9  # the largest sample, over the field's radius and the source's
_PREVIEW_RADIUS, _BISECTIONS = 32, 7


class Field(NamedTuple):
    size: int
    options: dict[str, Any]  # that `Radon` and `ConeBeam` share


def fit_field(
    data: Tensor,
    angles_deg: Tensor | ArrayLike,
    center: float | None,
    size: int | None,
    source_distance: float | None,
    detector_distance: float,
    cell_size: float,
) -> Field:
    """The arguments are those of `Radon.for_scan`."""
    angles = as_real_tensor("angles_deg", angles_deg).double().cpu()
    if data.ndim < 2 or angles.shape != data.shape[-2:-1] or not data.numel():
        raise ValueError(
            f"line integrals of shape {tuple(data.shape)} must be (..., angles, cells), but the "
            f"angles have shape {tuple(angles.shape)}"
        )
    cells = data.shape[-1]
    options: dict[str, Any] = {"detectors": cells, "center": center}
    options |= _in_pixels(source_distance, detector_distance, cell_size)
    scan = plane_scan((1, 1), axis=None, **options)
    sinogram = data.nan_to_num(0, 0, 0).reshape(-1, *data.shape[-2:]).mean(0).cpu().double()
    sinogram = _median_of_neighbours(sinogram)
    is_seen = sinogram > _VISIBLE * sinogram.amax(1).median().abs()
    near, far = sorted((scan.center + 0.5, cells - 0.5 - scan.center))
    ends = (0, -1) if 2 * scan.center < cells - 1 else (-1, 0)
    is_near_cut, is_far_cut = (bool(is_seen[:, end].double().mean() > _CUT_VIEWS) for end in ends)
    is_half = bool(sees_both_sides(angles.deg2rad(), scan))
    is_half &= is_near_cut or near < _HALF_ACQUISITION * cells
    size = (2 * math.ceil(far) if is_half else cells) if size is None else size
    side = checked_shape(size, "HW")[0]
    radius: float | None
    if is_far_cut or (is_near_cut and not is_half):
        rim = 2 if near > 4 else 0  # where the medians are only repeated
        inner, width = scan._replace(center=scan.center - rim), (far if is_half else near) - rim
        radius = _flattest_radius(sinogram[:, rim : cells - rim], angles, inner, width)
    else:
        radius = _radius_beyond(side, is_seen, angles, scan)
    return Field(side, options | {"sample_radius": radius})


def reaches_end_rows(data: Tensor) -> bool:
    """Whether the first or last row of (..., rows, angles, cells) sees the sample."""
    profiles = data.nan_to_num(0, 0, 0).mean(-2)
    return bool(profiles[..., (0, -1), :].mean(-1).max() > _VISIBLE / 4 * profiles.mean(-1).max())


def _in_pixels(source: float | None, detector: float, cell_size: float) -> dict[str, Any]:
    check_positive("cell_size", cell_size)
    if source is None:
        return {"spacing": 1.0, "source_distance": None, "detector_distance": detector}
    check_positive("source_distance", source)
    check_positive("detector_distance", detector, or_zero=True)
    pixel = cell_size * source / (source + detector)
    lengths = {"spacing": cell_size, "source_distance": source, "detector_distance": detector}
    return {name: length / pixel for name, length in lengths.items()}


def _flattest_radius(sinogram: Tensor, angles: Tensor, scan: Scan, half_width: float) -> float:
    """The sample's radius under which FBP is neither cupped nor domed.

    The data cannot tell: what lies outside the field adds a smooth function within it. But most
    samples are level between their edges, so the median slope along the radii should be zero.
    """
    binning = max(int(half_width / _PREVIEW_RADIUS), 1)
    binned = functional.avg_pool1d(sinogram[None], binning).float()
    field = float(ray_offsets(scan, torch.tensor(scan.center + half_width))[0]) / binning
    middle = math.ceil(field)
    preview = scan._replace(
        shape=(2 * middle + 1, 2 * middle + 1),
        cells=binned.shape[-1],
        center=(scan.center - (binning - 1) / 2) / binning,
        axis_row=middle,
        axis_column=middle,
        source=scan.source / binning,
        reach=scan.reach / binning,
        steps=2 * middle,
    )
    turn = torch.linspace(0, 2 * math.pi, 181)[1:, None, None]
    rings = torch.linspace(0.3, 0.92, 12)[:, None] * field / middle
    spokes = (rings * torch.cat([turn.cos(), turn.sin()], -1))[None].float()
    low, high = field, _WIDEST * field
    if scan.source:
        high = max(min(high, _NEAR_SOURCE * preview.source), low)
    for _ in range(_BISECTIONS):
        radius = math.sqrt(low * high)
        image = filtered_back_projection(binned, angles, preview, "hann", radius)
        slope = functional.grid_sample(image[None], spokes, align_corners=True).diff().median()
        low, high = (radius, high) if slope > 0 else (low, radius)
    return high * binning


def _radius_beyond(size: int, is_seen: Tensor, angles: Tensor, scan: Scan) -> float | None:
    """The radius of the sample's shadow, if that falls on rays that miss the image."""
    offsets, tilts = ray_offsets(scan, torch.arange(scan.cells).double())
    turned = angles.deg2rad()[:, None] - tilts
    misses = offsets.abs() > (size / 2 + 1) * (turned.cos().abs() + turned.sin().abs())
    if (is_seen & misses).any(1).double().mean() <= _CUT_VIEWS:
        return None
    return float(offsets.abs()[is_seen.any(0)].max()) + 1


def _median_of_neighbours(sinogram: Tensor) -> Tensor:
    """Of five cells, so that a bad column or a zinger is not taken for the sample."""
    if sinogram.shape[1] < 5:
        return sinogram
    medians = sinogram.unfold(1, 5, 1).median(-1).values
    return torch.cat([medians[:, :1].expand(-1, 2), medians, medians[:, -1:].expand(-1, 2)], 1)
