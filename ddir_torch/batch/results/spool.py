"""The finished parts of an output wait on disk, so that a stopped run goes on where it was."""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.atomic import atomic_write
from ddir_torch.batch.results.report import Record
from ddir_torch.batch.settings import digest

# A part is an .npz file with a `record`, and `pixels` for a page or `plane0`, … for a volume.
_VERSION = 1


class Spool:
    """One folder for an output. Parts made from another `origin` (input, settings) are dropped."""

    def __init__(self, work: Path, output_name: str, origin: Any) -> None:
        self._folder = work / f"pages-{digest(os.fsencode(output_name))}"
        self._prefix = digest(json.dumps([_VERSION, origin], sort_keys=True).encode())
        for path in self._folder.glob("*"):
            if not path.name.startswith(self._prefix):
                path.unlink(missing_ok=True)  # another rank may be at it too

    def has(self, part: int) -> bool:
        return self._path(part).exists()

    def add(self, part: int, pixels: np.ndarray, record: Record) -> None:
        arrays: dict[str, Any] = {"pixels": pixels}
        if pixels.ndim == 4:
            arrays = {f"plane{number}": plane for number, plane in enumerate(pixels)}
        with atomic_write(self._path(part)) as file:
            np.savez(file, record=json.dumps(record), **arrays)

    def page(self, part: int) -> np.ndarray:
        return self._load(part, "pixels")

    def plane(self, part: int, number: int) -> np.ndarray:
        return self._load(part, f"plane{number}")

    def record(self, part: int) -> Record:
        return json.loads(self._load(part, "record").item())

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _load(self, part: int, name: str) -> np.ndarray:
        with np.load(self._path(part)) as stored:
            return stored[name]

    def _path(self, part: int) -> Path:
        return self._folder / f"{self._prefix}-{part}.npz"
