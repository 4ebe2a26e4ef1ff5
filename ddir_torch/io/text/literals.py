"""Arrays in brackets: JSON, Python, NumPy, torch, MATLAB, Julia, C, and what R prints."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ddir_torch.io.text.lines import NUMBER, Line, number, without_comment, words

_START = re.compile(r"[\[{][\s\[{]*[-+.\d]")
_TOKEN = re.compile(r"[][{},;\n]|[^][{},;\s]+")
# At the start of a line, or after "k =", "array(" or "psf:".
_OPENING = re.compile(rf"^(?:.*?[=(:])??[ \t]*({_START.pattern})", re.MULTILINE)
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")
_CONTINUATION = re.compile(r"\s\.\.\. *$")  # MATLAB's
_R_ROW = re.compile(r"\s*\[\d+(,?)\]\s+([^][]+)")
_R_COLUMNS = re.compile(r"(\s*\[,\d+\])+\s*")
_MOST_AXES = 8


@dataclass
class _Group:
    """What is between two brackets: further groups, or rows of numbers."""

    line: int
    groups: list["_Group"] = field(default_factory=list)
    rows: list[tuple[int, list[float]]] = field(default_factory=list)
    has_semicolons: bool = False


class _DecimalCommasError(Exception):
    """Both commas and spaces part the numbers, so the brackets only decorate a table."""


def parse(lines: list[Line], is_list: bool) -> tuple[np.ndarray, list[Line]] | None:
    """The array, with at least two axes, and the lines above it. None if it is no such array."""
    content = [(line, without_comment(text).replace('"', "")) for line, text in lines]
    if printed := _printed_by_r([(line, text) for line, text in content if text.strip()]):
        values, start = printed
        return values, [line for line in lines if line[0] < start]
    text = "\n".join(_NUMPY_SCALAR.sub(r"\1", text) for _, text in content)
    if not (opening := _OPENING.search(text)):
        return None
    *above, before = text[: opening.start(1)].split("\n")
    if any(map(_starts_with_a_number, above)):
        return None
    rest = zip(lines[len(above) :], text[opening.start(1) :].split("\n"), strict=True)
    tokens = _tokens([(line, part) for (line, _), part in rest])
    try:
        outer = _group(tokens, lines[len(above)][0], depth=0)
    except _DecimalCommasError:
        return None
    after = " ".join(token for _, token in tokens)
    if outer.rows or any(map(_starts_with_a_number, after.split("\n")[1:])):
        return None
    if _START.search(after):
        raise ValueError("holds more than one array; keep the one that is meant")
    if len(outer.groups) == 1:
        [outer] = outer.groups
    if outer.groups:
        values = _stacked(outer)
    elif is_list and not outer.has_semicolons and len(outer.rows[0][1]) > 2:
        values = _flat(outer.rows)
    else:
        values = _matrix(outer.rows)
    return np.atleast_2d(values), [*lines[: len(above)], (outer.line, before)][
        : None if before else -1
    ]


def _starts_with_a_number(text: str) -> bool:
    return any(NUMBER.fullmatch(word) for word in words(text)[:1])


def _tokens(lines: list[Line]) -> Iterator[Line]:
    for line, text in lines:
        text, is_continued = _CONTINUATION.subn("", text)
        for token in _TOKEN.findall(text if is_continued else text + "\n"):
            yield line, token


def _group(tokens: Iterator[Line], start: int, depth: int) -> _Group:
    """Read up to the closing bracket or, at depth 0, to the first word outside brackets."""
    if depth > _MOST_AXES:
        raise ValueError(f"line {start}: its brackets are nested too deeply")
    group, previous, separators = _Group(start), "\n", set()
    for line, token in tokens:
        if token in "[{":
            group.groups.append(_group(tokens, line, depth + 1))
        elif token in "]}" or not (depth or token in ",;\n" or NUMBER.fullmatch(token)):
            if depth and bool(group.groups) == bool(group.rows):
                raise ValueError(f"line {line}: brackets must hold either numbers or brackets")
            return group
        elif token in ";\n":
            group.has_semicolons |= token == ";"
            previous = "\n"
        elif token == ",":
            if previous == ",":
                number("", line)
            previous = previous if previous == "\n" else ","
        else:
            if previous == "\n":
                group.rows.append((line, []))
            separators.add(previous)
            if separators >= {",", " "}:
                raise _DecimalCommasError
            group.rows[-1][1].append(number(token, line))
            previous = " "
    if depth:
        raise ValueError(f"line {start}: its bracket is never closed")
    return group


def _stacked(group: _Group) -> np.ndarray:
    if not group.groups:
        return _matrix(group.rows) if group.has_semicolons else _flat(group.rows)
    parts = [_stacked(part) for part in group.groups]
    for part, values in zip(group.groups, parts, strict=True):
        _check_alike(part.line, values.shape, group.groups[0].line, parts[0].shape)
    return np.stack(parts)


def _flat(rows: list[tuple[int, list[float]]]) -> np.ndarray:
    return np.concatenate([values for _, values in rows])


def _matrix(rows: list[tuple[int, list[float]]]) -> np.ndarray:
    for line, values in rows:
        _check_alike(line, (len(values),), rows[0][0], (len(rows[0][1]),))
    return np.array([values for _, values in rows])


def _check_alike(
    line: int, shape: tuple[int, ...], first_line: int, first: tuple[int, ...]
) -> None:
    if shape != first:
        sizes = ["×".join(map(str, each)) for each in (shape, first)]
        raise ValueError(
            f"line {line} has a row of {sizes[0]} numbers but line {first_line} has one of "
            f"{sizes[1]}; make the rows equal"
        )


def _printed_by_r(lines: list[Line]) -> tuple[np.ndarray, int] | None:
    """A vector whose lines start with [1], or a matrix in blocks of rows that start with [1,]."""
    start = next((i for i, (_, text) in enumerate(lines) if _R_ROW.fullmatch(text)), None)
    if start is None or any(_starts_with_a_number(text) for _, text in lines[: max(start - 1, 0)]):
        return None
    blocks: list[list[tuple[int, list[float]]]] = [[]]
    is_matrix = False
    for line, text in lines[start:]:
        if row := _R_ROW.fullmatch(text):
            is_matrix = bool(row[1])
            blocks[-1].append((line, [number(cell, line) for cell in row[2].split()]))
        elif _R_COLUMNS.fullmatch(text):
            blocks.append([])
        else:
            return None
    if any(len(block) != len(blocks[0]) for block in blocks):
        raise ValueError(f"line {lines[-1][0]}: its last block of columns has too few rows")
    values = np.hstack([_matrix(rows) if is_matrix else _flat(rows) for rows in blocks])
    return np.atleast_2d(values), lines[start - (is_matrix and start > 0)][0]
