"""The angles that a run is given."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ddir_torch.batch.settings import named_errors
from ddir_torch.io.angles import read_angles
from ddir_torch.io.limits import Cost, check_size


def parse_angles(given: Any, max_pixels: int) -> tuple[Callable[[int], np.ndarray], Any]:
    """The degrees for a scan of so many projections, and what the report's settings hold."""
    if not isinstance(given, str | os.PathLike):
        with named_errors("the angles"):
            listed = checked_angles(np.asarray(given.cpu() if torch.is_tensor(given) else given))
        return lambda _: listed, listed
    if Path(given).exists():
        with named_errors(f"the angle list {given}"):
            listed = checked_angles(read_angles(Path(given)))
        return lambda count: checked_angles(read_angles(Path(given), count)), listed
    number = r"([+-]?\d+(?:\.\d*)?)"
    parts = re.fullmatch(rf"{number}:{number}(?::([1-9]\d{{0,30}}))?", str(given))
    if not parts or float(parts[1]) == float(parts[2]):
        raise ValueError(
            f"the angles {str(given)!r} are neither a file nor a range START:STOP[:COUNT] "
            "in degrees, such as 0:180"
        )
    start, stop, steps = float(parts[1]), float(parts[2]), int(parts[3]) if parts[3] else None
    check_size("the number of --angles", [steps or 0], max_pixels, Cost.LISTED)
    return lambda count: np.linspace(start, stop, steps or count, False), (start, stop, steps)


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
        remedy = f"its {pages} pages look like projections, so add --projections"
    else:
        remedy = "give one angle for each projection with --angles"
    raise ValueError(
        f"has {projections} projections of {cells} cells, but there are {count} angles; {remedy}"
    )
