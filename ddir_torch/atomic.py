"""Files that appear whole or not at all."""

import hashlib
import io
import os
import shutil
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
    partial = _hidden(path)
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


@contextmanager
def atomic_folder(
    path: Path, before_rename: Callable[[Path], None] | None = None
) -> Iterator[Path]:
    """Likewise for a folder, which replaces any folder at `path`."""
    partial = _hidden(path)
    replaced = partial.with_name(f"{partial.name}-old")
    for left_over in (partial, replaced):
        shutil.rmtree(left_over, ignore_errors=True)
    partial.mkdir(parents=True)
    try:
        yield partial
        for file in filter(Path.is_file, partial.rglob("*")):
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        if before_rename:
            before_rename(partial)
        if path.exists():
            path.replace(replaced)
        partial.replace(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    shutil.rmtree(replaced, ignore_errors=True)


def _hidden(path: Path) -> Path:
    return path.with_name(f".ddir-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}")
