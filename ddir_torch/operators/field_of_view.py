"""Read from a scan how large its image is, and how far its sample reaches."""

import math
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..checks import as_real_tensor, check_positive
from ..kernels.projection_scan import Scan
from .redundancy import covered_arc
from .scan_geometry import checked_shape, plane_scan, ray_offsets

_HALF_ACQUISITION = 0.4  # of the detector: an axis nearer to its edge was put there on purpose
_VISIBLE = 0.08  # of the longest line integral; drift in the flat field stays below
_WIDEST = 2.0  # times the field's radius; a denser shell stands in for anything further out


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
    radians = as_real_tensor("angles_deg", angles_deg).double().deg2rad().cpu()
    if data.ndim < 2 or radians.shape != data.shape[-2:-1] or not data.numel():
        raise ValueError(
            f"line integrals of shape {tuple(data.shape)} must be (..., angles, cells), but the "
            f"angles have shape {tuple(radians.shape)}"
        )
    cells = data.shape[-1]
    options = {"detectors": cells, "center": center}
    options |= _in_pixels(source_distance, detector_distance, cell_size)
    scan = plane_scan((1, 1), axis=None, **options)
    near, far = sorted((scan.center + 0.5, cells - 0.5 - scan.center))
    is_half = near < _HALF_ACQUISITION * cells and bool(covered_arc(radians) > 1.5 * math.pi)
    size = (2 * math.ceil(far) if is_half else cells) if size is None else size
    side = checked_shape(size, "HW")[0]
    sinogram = data.nan_to_num(0, 0, 0).reshape(-1, *data.shape[-2:]).mean(0).cpu().double()
    radius = _sample_radius(sinogram, radians, scan, side, is_half)
    if radius is not None and scan.source:
        radius = min(radius, 0.9 * scan.source)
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


def _sample_radius(
    sinogram: Tensor, radians: Tensor, scan: Scan, size: int, is_half: bool
) -> float | None:
    """None if the sample is within the image."""
    offsets, tilts = ray_offsets(scan, torch.arange(scan.cells).double())
    sinogram = _median_of_neighbours(sinogram)
    peak = sinogram.amax(1).median()
    if peak <= 0:
        return None
    # Where a cylinder about the axis would end that gives the edge cells their values.
    edges = [int(offsets.abs().argmax())] if is_half else [0, -1]
    level = sinogram[:, offsets.abs() <= offsets.abs().max() / 3].mean().clamp(min=peak / 4)
    depths = (sinogram[:, edges].quantile(0.9, dim=0) / level).clamp(0, math.sqrt(1 - _WIDEST**-2))
    if (is_cut := depths > 2 * _VISIBLE).any():
        return float((offsets[edges].abs() / (1 - depths**2).sqrt())[is_cut].max()) + 2
    turned = radians[:, None] - tilts
    misses = offsets.abs() > (size / 2 + 2) * (turned.cos().abs() + turned.sin().abs())
    is_seen = sinogram > _VISIBLE * peak
    if (is_seen & misses).sum() > len(radians) / 4:
        return float(offsets.abs()[is_seen.any(0)].max()) + 2
    return None


def _median_of_neighbours(sinogram: Tensor) -> Tensor:
    """Of five cells, so that a bad column or a zinger is not taken for the sample."""
    if sinogram.shape[1] < 5:
        return sinogram
    medians = sinogram.unfold(1, 5, 1).median(-1).values
    return torch.cat([medians[:, :1].expand(-1, 2), medians, medians[:, -1:].expand(-1, 2)], 1)
