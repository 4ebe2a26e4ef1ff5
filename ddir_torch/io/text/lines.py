"""A text file as numbered lines, and where among them the numbers begin."""

import codecs
import re
from pathlib import Path

Line = tuple[int, str]

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|#?n/?a|null|#[a-z/0]+[!?]", re.IGNORECASE)
# A doubled point, or one stray character beside a fraction.
_MISTYPED = re.compile(r"[+-]*(\d*\.\.+\d+|\d\.\d+\.\d*|[^\dvV]?\d*\.\d+|\d*\.\d*\D\d*)")
_LOOKALIKES = str.maketrans("OolI", "0011")
_PLAIN_CHARACTERS = str.maketrans("−–\u00a0\u202f“”", '--  ""', "'`°\ufeff\x1a")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~"))}
_COMMENT = re.compile(r"#(?![A-Z/]+[!?0A])|^\s*(%|//)|\s%\s")  # #REF! is no comment
# What pandas prints below its numbers.
_FOOTER = re.compile(r"(Name: .*|Length: \d+, )?dtype: \w+|\[\d+ rows x \d+ columns\]")
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_lines(path: Path) -> list[Line]:
    """The lines that hold more than separators."""
    content = _decode(path.read_bytes())
    if re.search(r"[\x00-\x08]", content):
        raise ValueError("is not a text file, and its suffix names no other known format")
    lines = enumerate(content.translate(_FULL_WIDTH | _PLAIN_CHARACTERS).splitlines(), start=1)
    return [
        (number, text)
        for number, text in lines
        if text.strip(' \t,;"') and not _FOOTER.fullmatch(text.strip())
    ]


def without_comment(text: str) -> str:
    return _COMMENT.split(text)[0]


def number(cell: str, line: int) -> float:
    if cell in ("...", "…"):
        raise ValueError(f"line {line}: '...' stands for numbers that were left out; save them all")
    if not NUMBER.fullmatch(cell):
        raise ValueError(f"line {line}: {cell[:40]!r} is not a number")
    return float(cell.lower().replace("d", "e"))


def is_meant_as_number(word: str) -> bool:
    """A number, a missing one, or a slip of the finger. The last two must be errors, not titles."""
    word = word.replace(",", ".")
    has_lookalikes = NUMBER.fullmatch(word.translate(_LOOKALIKES)) and re.search(r"[.0]|^O$", word)
    return bool(has_lookalikes or any(p.fullmatch(word) for p in (NUMBER, _MISSING, _MISTYPED)))


def words(text: str) -> list[str]:
    return re.findall(r"[^\s,;]+", re.sub(r'[]["]', "", without_comment(text)))


def split_heading(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The lines above the first row of numbers, and the rows without their comments."""
    filled = [line for line in lines if words(line[1])]
    last = _pattern(filled[-1][1]) if filled else None
    for start, text in filled:
        are_numbers = _are_numbers(text)
        # Beside a column of names the numbers are no majority, but the rows are all alike.
        is_like_the_last = any(are_numbers) and _pattern(text) == last and start != filled[-1][0]
        if 2 * sum(are_numbers) > len(are_numbers) or is_like_the_last:
            # A faulty row above still has a name like this row's.
            names = _numbered_names(text)
            start = next((n for n, above in filled if names & _numbered_names(above)), start)
            rows = [(n, without_comment(text).strip(" ")) for n, text in filled if n >= start]
            return [line for line in lines if line[0] < start], rows
    raise ValueError("has no rows of numbers")


def _are_numbers(text: str) -> list[bool]:
    return [is_meant_as_number(word) for word in words(text)]


def _numbered_names(text: str) -> set[str]:
    """Such as view_#.tif."""
    names = (word for word in words(text) if re.search(r"\d.*\.[A-Za-z]", word))
    return {re.sub(r"\d+", "#", name) for name in names}


def _pattern(text: str) -> tuple[int, set[str]]:
    """How many numbers a line has, and which separators."""
    content = re.sub(r"(?<=\d),(?=\d)", ".", text) if ";" in text or "\t" in text else text
    return sum(_are_numbers(content)), set(content.strip()) & set(",;\t")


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
