"""Rows and columns of numbers, with their separators, names and row numbers told apart."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ddir_torch.io.text import literals
from ddir_torch.io.text.lines import Line, is_meant_as_number, number, read_lines, split_heading

_LOOKS_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_QUOTED_ROW_NUMBER = re.compile(r'"\d+"[,;\s][^"]*')  # as R writes its row names
_COMMON_FACTOR = re.compile(r"\s*(\d\.\d+e[+-]\d+) +\*\s*")  # as MATLAB displays a matrix
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|count):?", re.IGNORECASE)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # two axes, or more from nested brackets
    heading: list[Line]  # the lines above the numbers
    labels: list[str] = field(default_factory=list)  # each column's name and unit, or none
    # Where the numbers are written with a decimal mark or an exponent; None for a literal.
    is_decimal: np.ndarray | None = None
    left_out: list[str] = field(default_factory=list)  # its other columns, in words
    ends_empty: bool = False  # whether every row ends with a separator


def read_table(
    path: Path, fits: Callable[[Table], bool] = lambda table: True, *, is_list: bool = False
) -> Table:
    """Read rows of numbers below any title or header.

    A comma may part columns or mark decimals. Where both readings work, `fits` may rule one out;
    if it does not, the file is refused. With `is_list`, a row in brackets may span lines.
    """
    lines, factor = read_lines(path), 1.0
    if literal := literals.parse(lines, is_list):
        return Table(*literal)
    for index, (_, text) in enumerate(lines):
        if stated := _COMMON_FACTOR.fullmatch(text):
            lines, factor = lines[:index] + lines[index + 1 :], float(stated[1])
            break
    heading, rows = split_heading(lines)
    rows = [(line, _unquote_decimal_commas(line, text)) for line, text in rows]
    _check_last_cells(heading[-1][1] if heading else "", rows)

    readings, errors = [], []
    for separator, decimal_comma in _dialects(heading, rows):
        try:
            readings.append(_parse(heading, rows, separator, decimal_comma))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    fitting = [table for table in readings if fits(table)] or readings[:1]
    if len(fitting) > 1 and not np.array_equal(fitting[0].values, fitting[1].values):
        line, text = next(row for row in rows if "," in row[1])
        raise ValueError(
            f"line {line}: {text!r} may be two columns or one number with a decimal comma; "
            "write decimal points, and part columns with spaces"
        )
    ends_empty = all(text.rstrip(" ").endswith((",", ";", "\t")) for _, text in rows)
    return replace(fitting[0], values=fitting[0].values * factor, ends_empty=ends_empty)


def counts_up(values: np.ndarray, at_least: int = 3) -> bool:
    """Whether these are row or column numbers: 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) >= at_least and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _dialects(heading: list[Line], rows: list[Line]) -> list[tuple[str, bool]]:
    """The separators that the rows may have, each with whether commas mark decimals."""
    body = "\n".join(text for _, text in rows)
    if ";" in body.replace(";\n", "\n").rstrip(";") or "\t" in body:
        return [(";" if ";" in body and "\t" not in body else "\t", True)]
    if "," not in body:
        return [(" ", False)]
    # Names with bare commas between them, one for each cell, come from a program.
    names = heading[-1][1] if heading else ""
    is_csv = names.count(",") == rows[0][1].count(",") > 0 and ", " not in names
    is_csv |= rows[0][1] == ",0"  # pandas' name for a lone column
    return [(",", False)] if is_csv else [(",", False), (" ", True)]


def _unquote_decimal_commas(line: int, text: str) -> str:
    """Between commas, spreadsheets put a number with a decimal comma in quotes."""
    if ";" in text or "\t" in text:
        return text
    for cell in re.findall(r'"([+-]?\d+,\d+(?:[eE][+-]?\d+)?)"', text):
        if _LOOKS_GROUPED.fullmatch(cell):
            raise _may_be_grouped(line, cell)
        text = text.replace(f'"{cell}"', cell.replace(",", "."))
    return text


def _parse(heading: list[Line], lines: list[Line], separator: str, decimal_comma: bool) -> Table:
    rows = [(line, _cells(text, separator)) for line, text in lines]
    names = _cells(heading[-1][1].lstrip("#%"), separator) if heading else []
    while all(cells[0] == "" for _, cells in rows):  # a table that starts in a later column
        rows, names = [(line, cells[1:]) for line, cells in rows], names[names[:1] == [""] :]
    if _starts_with_column_numbers(rows):
        heading, names, rows = [*heading, lines[0]], rows[0][1], rows[1:]
    _check_equal_lengths(rows)
    columns = [list(column) for column in zip(*(cells for _, cells in rows), strict=True)]
    if len(names) == len(columns) - 1 and _are_serial(names):
        names = ["", *names]  # R and pandas leave out the name of the row names
    labels = names if len(names) == len(columns) else []

    kept: list[int] = []
    left_out = []
    has_row_names = labels[:1] == [""] or all(_QUOTED_ROW_NUMBER.fullmatch(t) for _, t in lines)
    for index, column in enumerate(columns):
        if index == 0 and len(columns) > 1 and has_row_names:
            left_out.append("its column of row names")
        elif len(rows) > 1 and all(_is_text(cell) for cell in column):
            if _SUMMARY.fullmatch(column[-1]):
                raise ValueError(
                    f"line {rows[-1][0]}: {column[-1]!r} is no row of values; remove it"
                )
            left_out.append(f"its column of text, such as {column[0][:40]!r}")
            if kept and len(set(column)) == 1:  # a unit
                labels = labels or ["?"] * len(columns)
                labels[kept[-1]] += f" ({column[0]})"
        else:
            kept.append(index)
    if not kept:
        raise ValueError(f"line {rows[0][0]}: {columns[0][0][:40]!r} is not a number")
    rows = [(line, [cells[index] for index in kept]) for line, cells in rows]
    if decimal_comma:
        _refuse_digit_groups(rows, "[.,]" if separator == ";" else ",")
    values = [[_value(cell, line, decimal_comma) for cell in cells] for line, cells in rows]
    is_decimal = [[not cell.lstrip("+-").isdecimal() for cell in cells] for _, cells in rows]
    labels = [labels[index] for index in kept] if labels else []
    return Table(np.array(values), heading, labels, np.array(is_decimal), left_out)


def _cells(text: str, separator: str) -> list[str]:
    text = text.rstrip(",; \t")
    is_aligned = separator == "\t" and not re.search(r"\t\t|^ *\t|[^\d\s] +\S|\S +[^-+.\d\s]", text)
    if separator == " " or is_aligned:
        cells = re.findall(r'"[^"]*"|\S+', text)
    else:
        cells = re.split(
            f'{separator}(?=(?:[^"]*"[^"]*")*[^"]*$)' if '"' in text else separator, text
        )
    return [re.sub(r'[]["]', "", cell).strip() for cell in cells if cell not in ("[", "]")]


def _value(cell: str, line: int, decimal_comma: bool) -> float:
    with suppress(ValueError):
        return number(cell.replace(",", ".") if decimal_comma else cell, line)
    return number(cell, line)  # for a message with the cell as it is written


def _is_text(cell: str) -> bool:
    """Names, times and dates, but not numbers that a wrong separator has joined."""
    is_joined = all(map(is_meant_as_number, re.split(r"[\s,;]+", cell)))
    if is_joined or re.fullmatch(r"[-+.,\d]*\d ?[^\W\d_]+", cell):  # or a number with its unit
        return False
    return bool(re.search(r"[^\W\d]|\d[:/-]\d+[:/-]\d|\d:\d", cell))


def _is_index(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and counts_up(np.array(cells, dtype=float), 1)


def _are_serial(names: list[str]) -> bool:
    """Like V1, V2, … or 0, 1, …"""
    return _is_index([re.sub(r"^[A-Za-z]{1,3}", "", name) for name in names])


def _starts_with_column_numbers(rows: list[Row]) -> bool:
    """As pandas writes them, above its row numbers."""
    first, others = rows[0][1], [cells for _, cells in rows[1:]]
    if others and first[0] == "":
        return _is_index(first[1:])
    is_one_short = bool(others) and all(len(cells) == len(first) + 1 for cells in others)
    return is_one_short and _is_index(first) and _is_index([cells[0] for cells in others])


def _check_last_cells(header: str, rows: list[Line]) -> None:
    """A separator that ends a row is mere habit, unless a named column lies beyond it."""
    for line, text in rows:
        if text.endswith((",", ";", "\t")):
            *others, last = _cells(header, text[-1]) or [""]
            if len(others) == text.count(text[-1]):
                raise ValueError(f"line {line} has no value under {last[:40]!r}")


def _check_equal_lengths(rows: list[Row]) -> None:
    first_line, first = rows[0]
    for line, cells in rows:
        if len(cells) != len(first):
            raise ValueError(
                f"line {line} has {len(cells)} numbers but line {first_line} has "
                f"{len(first)}; make the rows equal, and start a title with #"
            )


def _refuse_digit_groups(rows: list[Row], marks: str) -> None:
    """Among whole numbers, 1,234 may be a thousand and more, or a little over one."""
    cells = [(line, cell) for line, row in rows for cell in row]
    marked = [(line, cell) for line, cell in cells if re.search(marks, cell)]
    has_whole_numbers = any(cell.isdecimal() and int(cell) for _, cell in cells)
    if marked and has_whole_numbers and all(_LOOKS_GROUPED.fullmatch(cell) for _, cell in marked):
        raise _may_be_grouped(*marked[0])


def _may_be_grouped(line: int, cell: str) -> ValueError:
    return ValueError(
        f"line {line}: {cell!r} may have a decimal mark or a thousands separator; "
        "save it without digit groups, or with another number of decimals"
    )
