"""Projection angles from a text or .npy file."""

import re
from pathlib import Path

import numpy as np

from ddir_torch.io.images import decoding
from ddir_torch.io.text import counts_up, read_table


def read_angles(path: Path) -> np.ndarray:
    """Angles in degrees. A text file whose heading says `rad` or `radians` is converted."""
    if path.suffix.lower() == ".npy":
        with decoding():
            return np.atleast_1d(np.load(path, allow_pickle=False).squeeze())
    table = read_table(path, fits=lambda values: _as_list(values) is not None)
    angles = _as_list(table.values)
    if angles is None:
        rows, columns = table.values.shape
        raise ValueError(f"has {rows} rows of {columns} numbers; keep one row or one column")
    words = set(re.findall("[a-z]+", " ".join(table.heading).lower()))
    says_radians = words & {"rad", "radian", "radians"}
    if says_radians and words & {"deg", "degree", "degrees"}:
        raise ValueError("its heading names both degrees and radians; keep the one that is meant")
    return np.degrees(angles) if says_radians else angles


def _as_list(values: np.ndarray) -> np.ndarray | None:
    if 1 in values.shape:
        return values.ravel()
    numbered = values.shape[1] == 2 and counts_up(values[:, 0]) and np.ptp(values[:, 1]) > 0
    return values[:, 1] if numbered else None
