"""Tables of numbers as people and spreadsheets save them."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|#[a-z/0]+[!?]", re.IGNORECASE)
_LOOKS_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN_CHARACTERS = str.maketrans("−\u00a0\u202f", "-  ", "\"'[]`°\ufeff\x1a")
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)

Line = tuple[int, str]


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # two axes
    heading: list[str]  # the lines above the numbers


def read_table(path: Path, fits: Callable[[np.ndarray], bool] = lambda values: True) -> Table:
    """Read rows of numbers below any title or header.

    A comma may part columns or mark decimals. Where both readings work, `fits` may rule one out;
    if it does not, the file is refused.
    """
    content = _decode(path.read_bytes())
    if re.search(r"[\x00-\x08]", content):
        raise ValueError("is not a text file, and its suffix names no other known format")
    heading, lines = _split_heading(content)
    body = "\n".join(text for _, text in lines)
    if ";" in body.replace(";\n", "\n").rstrip(";") or "\t" in body:
        dialects = [(";" if ";" in body and "\t" not in body else "\t", True)]
    elif "," in body:
        dialects = [(",", False), (" ", True)]
    else:
        dialects = [(" ", False)]

    readings, errors = [], []
    for separator, decimal_comma in dialects:
        try:
            readings.append(_parse(lines, separator, decimal_comma))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    fitting = [values for values in readings if fits(values)] or readings[:1]
    if len(fitting) > 1 and not np.array_equal(fitting[0], fitting[1]):
        number, text = next(line for line in lines if "," in line[1])
        raise ValueError(
            f"line {number}: {text!r} may be two columns or one number with a decimal comma; "
            "write decimal points, and part columns with spaces"
        )
    return Table(fitting[0], heading)


def counts_up(values: np.ndarray) -> bool:
    """Whether these are row or column numbers: 0, 1, 2, … or 1, 2, 3, …"""
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _decode(raw: bytes) -> str:
    for marks, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(marks):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw:  # UTF-16 with no mark: every digit has a zero byte
        little_endian = raw[1::2].count(0) > raw[::2].count(0)
        return raw.decode("utf-16-le" if little_endian else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")  # any code page will do: they agree on the digits


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", text)


def _split_heading(text: str) -> tuple[list[str], list[Line]]:
    heading: list[str] = []
    lines: list[Line] = []
    for number, raw in enumerate(text.splitlines(), start=1):
        raw = _unquote_decimal_commas(number, raw).translate(_PLAIN_CHARACTERS)
        content = re.split(r"#(?![A-Z/]+[!?0A])|^\s*%", raw)[0].strip(" ")  # #REF! is no comment
        words = _words(content)
        numbers = [bool(_NUMBER.fullmatch(word) or _MISSING.fullmatch(word)) for word in words]
        # A first row with a slip in it must be an error, not a title.
        if words and (lines or 2 * sum(numbers) > len(words)):
            lines.append((number, content))
        elif not lines and _words(raw):
            heading.append(raw.strip())
    if not lines:
        raise ValueError("has no rows of numbers alone; remove any columns of text")
    return heading, lines


def _unquote_decimal_commas(number: int, line: str) -> str:
    """Between commas, spreadsheets put a number with a decimal comma in quotes."""
    if ";" in line or "\t" in line:
        return line
    for cell in re.findall(r'"([+-]?\d+,\d+(?:[eE][+-]?\d+)?)"', line):
        if _LOOKS_GROUPED.fullmatch(cell):
            raise _may_be_grouped(number, cell)
        line = line.replace(f'"{cell}"', cell.replace(",", "."))
    return line


def _parse(lines: list[Line], separator: str, decimal_comma: bool) -> np.ndarray:
    rows = [(number, _cells(text, separator)) for number, text in lines]
    while all(cells[0] == "" for _, cells in rows):  # a table that starts in a later column
        rows = [(number, cells[1:]) for number, cells in rows]
    if len(rows) > 1 and rows[0][1][0] == "" and _is_index(rows[0][1][1:]):
        rows = [(number, cells[1:]) for number, cells in rows[1:]]  # pandas' labels, on both axes
    if decimal_comma:
        _refuse_digit_groups(rows, "[.,]" if separator == ";" else ",")

    first_number, first_cells = rows[0]
    values = []
    for number, cells in rows:
        texts = [cell.replace(",", ".") if decimal_comma else cell for cell in cells]
        for cell, text in zip(cells, texts, strict=True):
            if not _NUMBER.fullmatch(text):
                raise ValueError(f"line {number}: {cell[:40]!r} is not a number")
        if len(cells) != len(first_cells):
            raise ValueError(
                f"line {number} has {len(cells)} numbers but line {first_number} has "
                f"{len(first_cells)}; make the rows equal, and start a title with #"
            )
        values.append([float(text) for text in texts])
    return np.array(values)


def _cells(text: str, separator: str) -> list[str]:
    text = text.rstrip(",; \t")
    if separator == " " or (separator == "\t" and "\t\t" not in text and text[0] != "\t"):
        return text.split()
    return [cell.strip() for cell in text.split(separator)]


def _is_index(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and counts_up(np.array(cells, dtype=float))


def _refuse_digit_groups(rows: list[tuple[int, list[str]]], marks: str) -> None:
    """Among whole numbers, 1,234 may be a thousand and more, or a little over one."""
    cells = [(number, cell) for number, row in rows for cell in row]
    marked = [(number, cell) for number, cell in cells if re.search(marks, cell)]
    has_whole_numbers = any(cell.isdecimal() and int(cell) for _, cell in cells)
    if marked and has_whole_numbers and all(_LOOKS_GROUPED.fullmatch(cell) for _, cell in marked):
        raise _may_be_grouped(*marked[0])


def _may_be_grouped(number: int, cell: str) -> ValueError:
    return ValueError(
        f"line {number}: {cell!r} may have a decimal mark or a thousands separator; "
        "save it without digit groups, or with another number of decimals"
    )
