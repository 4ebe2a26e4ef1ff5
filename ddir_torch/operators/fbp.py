"""Filtered back-projection; for a cone beam, that of Feldkamp, Davis and Kress (FDK)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels import projection
from ..kernels.correlation import fast_length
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
    data: Tensor,
    angles: Tensor,
    scan: Scan,
    window: str,
    sample_radius: float | None,
    interpolate_views: Callable[[Tensor, Tensor, Scan], Tensor] = projection.interpolate_views,
    is_centred: bool = False,
) -> Tensor:
    """Shapes are the projectors'. Without a radius, the sample is taken to fill the image.

    `is_centred` extends every view by the same cylinder. That fits an off-axis sample less well,
    but keeps the views consistent, as an iteration needs of its start.
    """
    if window not in WINDOWS:
        raise ValueError(f"filter must be one of {', '.join(WINDOWS)}, not {window!r}")
    # The filtered rows go on past the detector, and pixels out there need them.
    radius = sample_radius or scan.steps / 2
    needed = max(shadow(scan, radius) if sample_radius else 0, scan.steps / 2 / scan.pitch)
    extra = max(math.ceil(needed - min(scan.center, scan.cells - 1 - scan.center)), 0)
    # The geometry is worked out on the host, in float64, which not every device has.
    cells = torch.arange(-extra, scan.cells + extra, dtype=torch.float64, device="cpu")
    rows = _extended(
        data, ray_offsets(scan, cells)[0], extra, radius, bool(sample_radius) and not is_centred
    )
    rows = rows * (ray_weights(angles.cpu().double().deg2rad(), scan, cells) / scan.pitch).to(rows)
    if scan.source:
        rows = rows * _cosines(scan, cells).to(rows)
    wider = scan._replace(cells=len(cells), center=scan.center + extra)
    return interpolate_views(_ramp_filter(rows, window), angles, wider)


def _extended(data: Tensor, offsets: Tensor, extra: int, radius: float, is_cut: bool) -> Tensor:
    """Each row goes on from its last values as a cylinder's shadow. A step gives a bright rim.

    The square of that shadow is a parabola. If the sample is cut, it meets both ends of the row,
    and so follows a sample that is off the axis.
    """
    if not extra:
        return data
    ends = torch.cat([data[..., :1], data[..., -1:]], -1)
    x, left, right = (
        torch.cat([offsets[:extra], offsets[-extra:]]),
        offsets[extra],
        offsets[-extra - 1],
    )
    bend = (x - left) * (x - right) / (radius**2 + left * right).clamp(min=1e-3)
    parabolas = torch.stack([right - x - bend * right, x - left + bend * left]) / (
        right - left
    ).clamp(min=1e-3)
    squares = ends.detach() ** 2 if is_cut else (radius**2 - torch.stack([left, right]) ** 2).relu()
    shadows = (squares[..., None] * parabolas.to(squares)).sum(-2).unflatten(-1, (2, extra))
    factors = (shadows.relu() / squares[..., None]).sqrt().nan_to_num(0, 0).to(data)
    before, after = (ends[..., None] * factors).unbind(-2)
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
    lag = torch.arange(length, dtype=rows.dtype, device="cpu")
    lag = torch.minimum(lag, length - lag)
    taps = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp(min=1)) ** 2)
    frequencies = torch.fft.rfftfreq(length, dtype=rows.dtype, device="cpu")
    response = (torch.fft.rfft(taps).real * WINDOWS[window](frequencies)).to(rows)
    return torch.fft.irfft(torch.fft.rfft(rows, length) * response, length)[..., : rows.shape[-1]]
