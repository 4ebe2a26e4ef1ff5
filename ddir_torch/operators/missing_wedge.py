"""A stand-in for what a scan over a limited angle does not see."""

import math

import torch
from torch import Tensor

from ..kernels.projection.scan import Scan
from .redundancy import covered_arc
from .scan_geometry import ray_offsets

_AMPLE_ARC = math.radians(120)  # from here on, the prior closes the outline as well by itself
_SHADOW = 0.1  # of a view's longest line integral
_ROUNDNESS = 3e-3  # pulls the ellipse towards a circle, where the views hardly show its shape


def misses_a_wedge(angles_deg: Tensor) -> bool:
    return bool(covered_arc(angles_deg.cpu().double().deg2rad()) < _AMPLE_ARC)


def outline(angles_deg: Tensor, scan: Scan, data: Tensor) -> Tensor:
    """For each sinogram (P, angles, cells), 1 inside the ellipse that casts the same shadows."""
    offsets = ray_offsets(scan, torch.arange(scan.cells, device="cpu").double())[0]
    is_shaded = (data > _SHADOW * data.amax(-1, keepdim=True)).cpu()
    first = torch.where(is_shaded, offsets, offsets[-1]).amin(-1) - scan.pitch / 2
    last = torch.where(is_shaded, offsets, offsets[0]).amax(-1) + scan.pitch / 2
    middles, spreads = (first + last) / 2, (last - first) ** 2 / 4
    turn = angles_deg.cpu().double().deg2rad()
    x, y = _fitted([turn.cos(), -turn.sin()], middles, [1e-9, 1e-9])
    harmonics = [turn**0, (2 * turn).cos(), -(2 * turn).sin()]
    mean, wide, slanted = _fitted(harmonics, spreads, [0, _ROUNDNESS, _ROUNDNESS])
    rows, columns = (torch.arange(side, device="cpu") for side in scan.shape)
    down, right = rows[:, None] - scan.axis_row - y, columns - scan.axis_column - x
    form = (mean - wide) * right**2 - 2 * slanted * right * down + (mean + wide) * down**2
    radius = (form / (mean**2 - wide**2 - slanted**2)).sqrt()
    return ((1 - radius) * mean.sqrt() + 0.5).clamp(0, 1).nan_to_num().to(data)


def _fitted(terms: list[Tensor], values: Tensor, damping: list[float]) -> Tensor:
    """Each term's factor, as (P, 1, 1), by ridge regression."""
    model = torch.stack(terms)
    normal = model @ model.T + model.shape[1] * model.new_tensor(damping).diag()
    return torch.linalg.solve_ex(normal, model @ values.T).result[..., None, None]
