"""Checks and repairs of (angles, cells) sinograms, and the angles that belong to them."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ddir_torch.batch.settings import named_errors
from ddir_torch.io.angles import read_angles

_WIDEST_STUCK_RUN = 3


class AngleRange(NamedTuple):
    """Even steps from `start` up to, but without, `stop`."""

    start: float
    stop: float
    steps: int | None = None  # None: as many as the scan has

    def angles(self, projections: int) -> np.ndarray:
        return np.linspace(self.start, self.stop, self.steps or projections, endpoint=False)


def parse_angles(given: Any) -> np.ndarray | AngleRange:
    if not isinstance(given, str | os.PathLike):
        with named_errors("the angles"):
            return checked_angles(np.asarray(given.cpu() if torch.is_tensor(given) else given))
    if Path(given).exists():
        with named_errors(f"the angle list {given}"):
            return checked_angles(read_angles(Path(given)))
    number = r"([+-]?\d+(?:\.\d*)?)"
    parts = re.fullmatch(rf"{number}:{number}(?::([1-9]\d{{0,6}}))?", str(given))
    if not parts or float(parts[1]) == float(parts[2]):
        raise ValueError(
            f"the angles {str(given)!r} are neither a file nor a range START:STOP[:COUNT] "
            "in degrees, such as 0:180"
        )
    return AngleRange(float(parts[1]), float(parts[2]), int(parts[3]) if parts[3] else None)


def checked_angles(angles: np.ndarray) -> np.ndarray:
    if angles.ndim != 1 or angles.dtype.kind not in "uif" or not np.isfinite(angles).all():
        raise ValueError(f"expected a list of finite angles, got {angles.dtype} {angles.shape}")
    if len(angles) < 2 or np.ptp(angles) == 0:
        raise ValueError(f"a scan needs two different angles, not {len(angles)} equal one(s)")
    return angles.astype(np.float64)


def check_angle_count(count: int, pages: int, projections: int, cells: int) -> None:
    if count == projections:
        return
    if count == cells:
        remedy = "it looks transposed, so save it with one row for each angle"
    elif count == pages:
        remedy = f"its {pages} pages look like projections, so save it as (slices, angles, cells)"
    else:
        remedy = "give one angle for each projection with --angles"
    raise ValueError(
        f"has {projections} projections of {cells} cells, but there are {count} angles; {remedy}"
    )


def check_not_transposed(sinogram: np.ndarray) -> None:
    """Every projection of an object has the same sum; every detector cell does not."""
    positive = sinogram.clip(min=0)
    if not positive.any():
        return
    rows, columns = (sums.std() / sums.mean() for sums in (positive.sum(1), positive.sum(0)))
    if rows > 0.2 and columns < rows / 5:
        raise ValueError(
            f"looks transposed: the sums of its {len(sinogram)} rows vary by {rows:.0%} and those "
            f"of its {sinogram.shape[1]} columns by {columns:.1%}; save one row for each angle"
        )


def repair(sinogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sinogram with its unusable samples interpolated, and the mask of the usable ones."""
    sinogram = sinogram.astype(np.float64)
    valid = np.isfinite(sinogram)
    sinogram[~valid] = 0
    valid &= ~_stuck_cells(sinogram)
    cells = np.arange(sinogram.shape[1])
    partial = valid.any(axis=1) & ~valid.all(axis=1)
    for row in np.flatnonzero(partial):
        sinogram[row] = np.interp(cells, cells[valid[row]], sinogram[row, valid[row]])
    if len(good := np.flatnonzero(valid.any(axis=1))):
        for row in np.flatnonzero(~valid.any(axis=1)):  # a lost frame takes its nearest neighbour
            sinogram[row] = sinogram[good[np.abs(good - row).argmin()]]
    return sinogram, valid


def _stuck_cells(sinogram: np.ndarray) -> np.ndarray:
    """Cells that never change while cells close by on both sides do."""
    varies = np.ptp(sinogram, axis=0) > 0
    left, right = np.zeros_like(varies), np.zeros_like(varies)
    for distance in range(1, _WIDEST_STUCK_RUN + 1):
        left[distance:] |= varies[:-distance]
        right[:-distance] |= varies[distance:]
    return ~varies & left & right
