"""Filtered back-projection as a whole method: the detector's faults are mended first."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.detector.faults import DetectorFaults
from ..fidelity.measurement import Measurement
from ..operators.radon import Radon
from ..operators.scanner import Scanner
from .problem import Bounds


class BackProjected(NamedTuple):
    images: Tensor
    faults: dict[str, Tensor]  # as in a `Result`
    residual_norm: Tensor | None  # not for a volume, whose rays cross slices that were not made


def back_project(
    scanner: Scanner, data: Tensor, window: str, bounds: Bounds, is_squared: bool
) -> BackProjected:
    """`data` is (N, 1, ..., angles, cells)."""
    mended, faults = _mended(scanner, line_integrals(data, is_squared))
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


def _mended(scanner: Scanner, data: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Each row for itself, so that a cone's slabs agree."""
    fan = Radon(1, scanner.angles_deg, detectors=scanner.detectors, center=scanner.center)
    rows = data.reshape(-1, 1, *data.shape[-2:])
    found = DetectorFaults().calibrate(fan, Measurement(rows), torch.empty(0))[1]
    faults = {name: at.view(*data.shape[:-2], *at.shape[-2:]) for name, at in found.faults.items()}
    return found.data.view(data.shape), faults
