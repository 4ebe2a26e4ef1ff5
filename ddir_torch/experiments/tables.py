"""Rows as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from torch import Tensor

from ..atomic import atomic_write

FORMAT_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def write_csv(rows: Iterable[Mapping[str, Any]], path: str | PathLike[str]) -> None:
    """Write rows as UTF-8, with a last column `format_version`. None is an empty cell.

    Columns that hold pictures or curves are left out. Text that a spreadsheet would run as a
    formula gets a leading apostrophe, and so does text that starts with one.
    """
    rows = [{**row, "format_version": FORMAT_VERSION} for row in rows]
    left_out = {
        key
        for row in rows
        for key, value in row.items()
        if isinstance(value, Tensor) and value.ndim
    }
    names = dict.fromkeys(key for row in rows for key in row)
    columns = [name for name in names if name not in {*left_out, "format_version"}]
    columns.append("format_version")
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    with atomic_write(Path(path)) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _cell(value: object) -> object:
    if isinstance(value, Tensor):
        return value.item()
    if isinstance(value, PathLike):
        value = str(value)
    is_risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if is_risky else value
