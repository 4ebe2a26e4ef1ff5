"""Projection angles from a text or .npy file."""

import re
from pathlib import Path

import numpy as np

from ddir_torch.io.images import decoding
from ddir_torch.io.text import Table, counts_up, read_table

_ANGLE = "angles?|theta|θ|phi|omega|tilt|rot|rotation|winkel"
_NAMES_AN_ANGLE = re.compile(rf"(?<![a-z])({_ANGLE}|deg|degrees?|rad|radians?)(?![a-z])", re.I)
_NAMES_AN_INDEX = re.compile(r"\W*(index|idx|frame|number|no)\W*", re.I)
_DEGREES = re.compile(r"(?<![a-z])(deg|degrees?)(?![a-z])", re.I)
_RADIANS = re.compile(r"(?<![a-z])(rad|radians?)(?![a-z])", re.I)
# As a unit, and not as a word in a title.
_IN_RADIANS = re.compile(
    rf"(?i:([(\[/]|(?<![a-z])({_ANGLE}|units?|in)[\W_]*)rad(ians?)?(?![a-z/])|\bradians\b)"
    r"|^\W*rad(ian)?\W*$",
    re.MULTILINE,
)


def read_angles(path: Path, count: int | None = None) -> np.ndarray:
    """Angles in degrees. A text file whose heading gives radians as the unit is converted.

    `count` is the number of projections, which tells whether a first line `0` is pandas' header.
    """
    if path.suffix.lower() == ".npy":
        with decoding():
            return np.atleast_1d(np.load(path, allow_pickle=False).squeeze())
    table = read_table(path, fits=lambda table: _column(table) is not None, is_list=True)
    if (column := _column(table)) is None:
        rows, columns = table.values.shape[-2:]
        raise ValueError(
            f"has {rows} rows of {columns} numbers; keep one row or one column, "
            "or name the column 'angle'"
        )
    angles, label = table.values[column].ravel(), ""
    if len(table.labels) == 1 or (table.labels and isinstance(column[1], int)):
        label = table.labels[column[1] if isinstance(column[1], int) else 0]
    if _NAMES_AN_INDEX.fullmatch(label) and counts_up(angles):
        raise ValueError(f"has a column {label!r} that only counts, and no angles")
    if not table.labels and _starts_with_a_header(table, count):
        angles = angles[1:]
    heading = "\n".join(text for _, text in table.heading)
    has_a_unit = _DEGREES.search(label) or _RADIANS.search(label)
    is_in_radians = _is_in_radians(label if has_a_unit else heading, angles)
    return np.degrees(angles) if is_in_radians else angles


def _column(table: Table) -> tuple[slice | int, slice | int] | None:
    """The index of the angles among the table's values."""
    values, every = table.values, slice(None)
    if values.size == max(values.shape):
        return every, every
    if values.ndim > 2:
        return None
    named = [n for n, label in enumerate(table.labels) if _NAMES_AN_ANGLE.search(label)]
    # "Angle, deg" names one column, which then has decimal commas.
    is_split_title = named == [0, 1] and not re.search(_ANGLE, table.labels[1], re.I)
    if len(named) == 1 or (named and not is_split_title and _is_one_list(values[:, named])):
        return every, named[0]
    for index, other in ((0, 1), (1, 0)):
        if values.shape[1] == 2 and counts_up(values[:, index]) and np.ptp(values[:, other]):
            return every, other
    return (1, every) if len(values) == 2 and counts_up(values[0]) else None


def _is_one_list(columns: np.ndarray) -> bool:
    """Whether the columns hold the same angles, in degrees and in radians."""
    scaled = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    return bool(np.ptp(scaled, axis=1).max() < 1e-2)


def _starts_with_a_header(table: Table, count: int | None) -> bool:
    values, is_decimal = table.values, table.is_decimal
    if is_decimal is None or values.shape[1] > 1 or len(values) < 3:
        return False
    if values[0, 0] != 0 or is_decimal[0, 0]:
        return False
    is_written_otherwise, (first, second) = is_decimal[1:].all(), values[1:3, 0]
    if count is None:
        return bool(is_written_otherwise and first == 0)
    # A list that includes its end is one too long as well, but its 0 is in step with the rest.
    is_in_step = first != 0 and np.isclose(first, second - first, rtol=0.1)
    return len(values) == count + 1 and bool(is_written_otherwise or not is_in_step)


def _is_in_radians(heading: str, angles: np.ndarray) -> bool:
    # Any mention will do where degrees would make no scan.
    is_one_turn = np.ptp(angles) <= 2.02 * np.pi
    if not (_RADIANS if is_one_turn else _IN_RADIANS).search(heading):
        return False
    if _DEGREES.search(heading):
        raise ValueError("its heading names both degrees and radians; keep the one that is meant")
    return True
