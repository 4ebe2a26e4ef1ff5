"""Files that appear whole or not at all."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(
    path: Path, before_rename: Callable[[Path], None] | None = None
) -> Iterator[BinaryIO]:
    """Write a hidden file beside `path`, and rename it once it is safely on disk.

    The hidden name is the same every time, so a new attempt clears what a killed one left.
    """
    partial = path.with_name(f".ddir-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if before_rename:
            before_rename(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
