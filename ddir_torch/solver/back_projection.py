"""Filtered back-projection as a whole method: the detector's faults are mended first."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.detector.faults import mend
from ..operators.scanner import Scanner
from .problem import Bounds

_RAYS_AT_ONCE = 2**18


class BackProjected(NamedTuple):
    images: Tensor
    faults: dict[str, Tensor]  # how many in each row, (N, rows)
    residual_norm: Tensor | None  # not for a volume, whose rays cross slices that were not made


def back_project(
    scanner: Scanner,
    data: Tensor,
    window: str,
    bounds: Bounds,
    is_squared: bool,
    span: float | None,
) -> BackProjected:
    """`data` is (N, 1, ..., angles, cells). A slab needs the `span` of its whole cone's values."""
    mended, faults = _mended(scanner, line_integrals(data, is_squared), span)
    low, high = bounds
    images = scanner.fbp(mended, window).clamp(
        -math.inf if low is None else low, math.inf if high is None else high
    )
    if scanner.spatial_ndim == 3:
        return BackProjected(images, faults, None)
    predicted = scanner(scanner.add_margins(images))
    residual = (predicted.square() if is_squared else predicted) - data
    return BackProjected(images, faults, residual.flatten(1).norm(dim=1))


def line_integrals(data: Tensor, is_squared: bool) -> Tensor:
    return data.clamp(min=0).sqrt() if is_squared else data


def _mended(scanner: Scanner, data: Tensor, span: float | None) -> tuple[Tensor, dict[str, Tensor]]:
    """A few rows at a time, as the search for faults takes far more memory than the rest."""
    rows = data.reshape(-1, 1, *data.shape[-2:])
    step = max(1, _RAYS_AT_ONCE // rows[0].numel())
    faults: dict[str, Tensor] = {}
    mended = torch.empty_like(rows)
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        found = mend(scanner, rows[some], span)
        mended[some] = found.data if found else rows[some]
        for name, at in found.faults.items() if found else ():
            faults.setdefault(name, at.new_zeros(len(rows), dtype=torch.long))
            faults[name][some] = at.flatten(1).sum(1)
    return mended.view(data.shape), {name: n.view(len(data), -1) for name, n in faults.items()}
