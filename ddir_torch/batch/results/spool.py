"""Finished work waits on disk, so that a stopped run goes on where it was."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.atomic import atomic_write
from ddir_torch.batch.results.report import Record
from ddir_torch.batch.settings import digest

# A part is an .npz file with a `record`, and `pixels` for a page or `plane0`, … for a volume. It
# may have a `psf`, and a `support` or `support0`, ….
_VERSION = 1

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoints:
    """Arrays with their record, each set under a key that may stand in a file's name."""

    folder: Path
    prefix: str

    def save(self, key: object, arrays: Arrays, record: Record) -> None:
        contents: dict[str, Any] = {"record": json.dumps(record), **arrays}
        with atomic_write(self.path(key)) as file:
            np.savez(file, **contents)

    def load(self, key: object) -> tuple[Arrays, Record] | None:
        if not self.path(key).exists():
            return None
        with np.load(self.path(key)) as stored:
            arrays = dict(stored)
        return arrays, json.loads(arrays.pop("record").item())

    def clear(self) -> None:
        for path in self.folder.glob(f"{self.prefix}-*"):
            path.unlink()

    def path(self, key: object) -> Path:
        return self.folder / f"{self.prefix}-{key}.npz"


class Spool:
    """One folder for an output. Parts made from another `origin` (input, settings) are dropped.

    An output that is written as soon as its one part is solved keeps that part `in_memory`.
    """

    def __init__(self, work: Path, output_name: str, origin: Any, in_memory: bool) -> None:
        folder = work / f"pages-{digest(os.fsencode(output_name))}"
        prefix = digest(json.dumps([_VERSION, origin], sort_keys=True).encode())
        self._parts, self._in_memory = Checkpoints(folder, prefix), in_memory
        self._held: Arrays = {}
        for path in folder.glob("*"):
            if not path.name.startswith(prefix):
                path.unlink(missing_ok=True)  # another rank may be at it too

    def has(self, part: int) -> bool:
        return self._parts.path(part).exists()

    def checkpoints(self, part: int) -> Checkpoints:
        """For the pieces of a part that takes long."""
        return Checkpoints(self._parts.folder, f"{self._parts.prefix}-{part}")

    def add(self, part: int, arrays: Arrays, record: Record) -> None:
        stored: Arrays = {}
        for name, values in arrays.items():
            if values.ndim == 4 and name != "psf":
                stored |= {_plane_name(name, n): plane for n, plane in enumerate(values)}
            else:
                stored[name] = values
        if self._in_memory:
            self._held = stored | {"record": np.array(json.dumps(record))}
            return
        self._parts.save(part, stored, record)
        if record["tiles"] > 1:
            self.checkpoints(part).clear()

    def array(self, part: int, name: str) -> np.ndarray:
        if self._in_memory:
            return self._held[name]
        with np.load(self._parts.path(part)) as stored:
            return stored[name]

    def plane(self, part: int, number: int, name: str = "pixels") -> np.ndarray:
        return self.array(part, _plane_name(name, number))

    def record(self, part: int) -> Record:
        return json.loads(self.array(part, "record").item())

    def clear(self) -> None:
        self._held = {}
        shutil.rmtree(self._parts.folder, ignore_errors=True)


def _plane_name(name: str, number: int) -> str:
    return f"{'plane' if name == 'pixels' else name}{number}"
