"""A flat detector that is turned in its own plane. Data is (..., rows, angles, cells).

With a roll of θ, the rotation axis falls on cell `center + (row − center_row)·tan θ`.
"""

import math

import torch
from torch import Tensor

from ..kernels.projection.scan import Scan

_SUPPORT = 4  # cells on each side; a cubic would blur the model, and edges would ring


def upright(data: Tensor, roll_deg: float, center_row: float, center: float) -> Tensor:
    """What the same detector would have recorded without its roll. Its edges are repeated."""
    return rolled(data, -roll_deg, center_row, center, repeats_edges=True) if roll_deg else data


def rolled(
    data: Tensor, roll_deg: float, center_row: float, center: float, repeats_edges: bool = False
) -> Tensor:
    """By three shears (Paeth). With zeros beyond the edges, the opposite roll is its transpose."""
    rows, cells = (
        torch.arange(data.shape[axis], dtype=data.dtype, device=data.device) - middle
        for axis, middle in ((-3, center_row), (-1, center))
    )
    along, up = _shears(roll_deg)
    data = _shifted(data, along * rows, repeats_edges)
    data = _shifted(data.transpose(-1, -3), up * cells, repeats_edges).transpose(-1, -3)
    return _shifted(data, along * rows, repeats_edges)


def margins(scan: Scan, roll_deg: float) -> tuple[int, int]:
    """How many rows and cells beyond each edge `rolled` reads."""
    if not roll_deg:
        return 0, 0
    along, up = map(abs, _shears(roll_deg))
    height = max(scan.center_row, scan.rows - 1 - scan.center_row)
    cells = math.ceil(along * height) + _SUPPORT
    rows = math.ceil(up * (max(scan.center, scan.cells - 1 - scan.center) + cells)) + _SUPPORT
    return rows, cells + math.ceil(along * (height + rows)) + _SUPPORT


def enlarged(scan: Scan, roll_deg: float) -> Scan:
    """With an upright detector that covers the rolled one."""
    rows, cells = margins(scan, roll_deg)
    scan = scan._replace(rows=scan.rows + 2 * rows, center_row=scan.center_row + rows)
    return scan._replace(cells=scan.cells + 2 * cells, center=scan.center + cells)


def _shears(roll_deg: float) -> tuple[float, float]:
    return -math.tan(math.radians(roll_deg) / 2), math.sin(math.radians(roll_deg))


def _shifted(data: Tensor, shifts: Tensor, repeats_edges: bool) -> Tensor:
    """Each row, read `shifts` cells further on by a sinc under Hann's window."""
    cells, out = data.shape[-1], torch.zeros_like(data)
    taps = shifts.floor() + torch.arange(1 - _SUPPORT, 1 + _SUPPORT, device=data.device)[:, None]
    weights = (taps - shifts).sinc() * ((taps - shifts) * (math.pi / 2 / _SUPPORT)).cos() ** 2
    weights = (weights / weights.sum(0))[..., None, None]
    wanted = taps.long()[..., None, None] + torch.arange(cells, device=data.device)
    places = wanted.clamp(0, cells - 1)
    if not repeats_edges:
        weights = weights * (places == wanted)
    for place, weight in zip(places, weights, strict=True):
        out = torch.addcmul(out, data.gather(-1, place.expand(data.shape)), weight)
    return out
