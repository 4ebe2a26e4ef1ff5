"""What the decoding libraries log, gathered by file so that it can be said once, with a name."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ddir_torch.io import FileWarning

# Context variables, because files are read in one thread while others work.
_reading: ContextVar[tuple[Path, list[str]] | None] = ContextVar("reading", default=None)
_ABOUT_THE_CALLER = re.compile("Interlace handling should be turned on")


def listen_to(logger: str) -> None:
    logging.getLogger(logger).addFilter(_collect)


@contextmanager
def collected(path: Path) -> Iterator[list[str]]:
    """Gather what the libraries log in this block, which they would otherwise print."""
    lines: list[str] = []
    token = _reading.set((path, lines))
    try:
        yield lines
    finally:
        _reading.reset(token)


def so_far() -> list[str]:
    return reading[1] if (reading := _reading.get()) else []


def file_being_read() -> Path | None:
    """For a handler of warnings: Pillow's do not name their file."""
    return reading[0] if (reading := _reading.get()) else None


def warn(path: Path, lines: list[str]) -> None:
    if distinct := list(dict.fromkeys(lines)):
        more = f" (and {len(distinct) - 1} more)" if distinct[1:] else ""
        message = f"{path} was read in spite of a flaw: {distinct[0]}{more}"
        warnings.warn(message, FileWarning, stacklevel=2)


def _collect(record: logging.LogRecord) -> bool:
    if (reading := _reading.get()) is None or record.levelno < logging.WARNING:
        return True
    if not _ABOUT_THE_CALLER.search(line := record.getMessage()):
        reading[1].append(" ".join(re.sub(r"<tifffile\.[^>]*>", "", line).split()))
    return False
