"""Filtered back-projection; for a cone beam, that of Feldkamp, Davis and Kress (FDK)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.correlation import fast_length
from ..kernels.projection import interpolate_views
from ..kernels.projection.scan import Scan
from .redundancy import ray_weights
from .scan_geometry import ray_offsets, shadow

# As functions of the frequency, in cycles per cell.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(math.pi * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(2 * math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(2 * math.pi * f),
}


def filtered_back_projection(
    data: Tensor, angles: Tensor, scan: Scan, window: str, sample_radius: float | None
) -> Tensor:
    """Shapes are the projectors'. Without a radius, the sample is taken to fill the image."""
    if window not in WINDOWS:
        raise ValueError(f"filter must be one of {', '.join(WINDOWS)}, not {window!r}")
    # The filtered rows go on past the detector, and pixels out there need them.
    radius = sample_radius or scan.steps / 2
    needed = max(shadow(scan, radius) if sample_radius else 0, scan.steps / 2 / scan.pitch)
    extra = max(math.ceil(needed - min(scan.center, scan.cells - 1 - scan.center)), 0)
    cells = torch.arange(-extra, scan.cells + extra, dtype=torch.float64, device=data.device)
    rows = _extended(data, ray_offsets(scan, cells)[0], extra, radius)
    rows = rows * (ray_weights(angles.double().deg2rad(), scan, cells) / scan.pitch).to(rows.dtype)
    if scan.source:
        rows = rows * _cosines(scan, cells).to(rows.dtype)
    wider = scan._replace(cells=len(cells), center=scan.center + extra)
    return interpolate_views(_ramp_filter(rows, window), angles, wider)


def _extended(data: Tensor, offsets: Tensor, extra: int, radius: float) -> Tensor:
    """Each row goes on from its last value as a cylinder's shadow. A step gives a bright rim."""
    if not extra:
        return data
    chords = (radius**2 - offsets**2).clamp(min=0).sqrt().to(data.dtype)
    before = data[..., :1] * (chords[:extra] / chords[extra].clamp(min=1e-3))
    after = data[..., -1:] * (chords[-extra:] / chords[-extra - 1].clamp(min=1e-3))
    return torch.cat([before, data, after], -1)


def _cosines(scan: Scan, cells: Tensor) -> Tensor:
    """Of each ray's angle to the central one."""
    squares = (cells - scan.center) ** 2
    if scan.rows:
        rows = torch.arange(scan.rows, dtype=cells.dtype, device=cells.device)
        squares = squares + (rows[:, None, None] - scan.center_row) ** 2
    return (1 + squares * (scan.spacing / scan.reach) ** 2).rsqrt()


def _ramp_filter(rows: Tensor, window: str) -> Tensor:
    """The ramp is sampled in space (Ramachandran and Lakshminarayanan), so the mean stays right."""
    length = fast_length(2 * rows.shape[-1])
    lag = torch.arange(length, dtype=rows.dtype, device=rows.device)
    lag = torch.minimum(lag, length - lag)
    taps = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp(min=1)) ** 2)
    frequencies = torch.fft.rfftfreq(length, dtype=rows.dtype, device=rows.device)
    response = torch.fft.rfft(taps).real * WINDOWS[window](frequencies)
    return torch.fft.irfft(torch.fft.rfft(rows, length) * response, length)[..., : rows.shape[-1]]
