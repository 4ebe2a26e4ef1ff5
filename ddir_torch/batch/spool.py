"""The finished pages of a stack wait on disk, so that a stopped run goes on where it was."""

import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.atomic import atomic_write
from ddir_torch.batch.report import Record
from ddir_torch.batch.settings import digest

_VERSION = 1


class Spool:
    """One folder for an output. Pages made from another `origin` (input, settings) are dropped."""

    def __init__(self, work: Path, output_name: str, origin: Any) -> None:
        self._folder = work / f"pages-{digest(os.fsencode(output_name))}"
        self._prefix = digest(json.dumps([_VERSION, origin], sort_keys=True).encode())
        for path in self._folder.glob("*"):
            if not path.name.startswith(self._prefix):
                path.unlink()

    def has(self, index: int) -> bool:
        return self._path(index).exists()

    def add(self, index: int, pixels: np.ndarray, record: Record) -> None:
        with atomic_write(self._path(index)) as file:
            np.savez(file, pixels=pixels, record=json.dumps(record))

    def pages(self, count: int) -> Iterator[np.ndarray]:
        return self._load("pixels", count)

    def records(self, count: int) -> list[Record]:
        return [json.loads(text.item()) for text in self._load("record", count)]

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _load(self, name: str, count: int) -> Iterator[np.ndarray]:
        for index in range(count):
            with np.load(self._path(index)) as stored:
                yield stored[name]

    def _path(self, index: int) -> Path:
        return self._folder / f"{self._prefix}-{index}.npz"
