"""Files that appear whole or not at all."""

import hashlib
import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


class _CheckedFile(io.BufferedWriter):
    """Hides its descriptor. Given one, NumPy and Pillow write to it and can miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextmanager
def atomic_write(
    path: Path, before_rename: Callable[[Path], None] | None = None
) -> Iterator[BinaryIO]:
    """Write a hidden file beside `path`, and rename it once it is safely on disk.

    The hidden name is the same every time, so a new attempt clears what a killed one left.
    A failure of the system names `path`.
    """
    partial = path.with_name(f".ddir-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with io.FileIO(partial, "w") as raw, _CheckedFile(raw) as file:
            yield file
            file.flush()
            os.fsync(raw.fileno())
        if before_rename:
            before_rename(partial)
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, partial, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)
