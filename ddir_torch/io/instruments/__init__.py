"""Instruments' own files and OME-Zarr, each through a library. They are read a plane at a time.

A format's module has a context manager, `opened(path)`, which gives the file's `Scenes`.
"""

import importlib
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddir_torch.io.header import Header
from ddir_torch.io.instruments.acquisition import Scenes

FORMAT_OF_SUFFIX = {
    ".nd2": "nd2",
    ".lif": "lif",
    ".czi": "czi",
    ".dv": "deltavision",
    ".r3d": "deltavision",
    ".mrc": "mrc",
    ".mrcs": "mrc",
    ".zarr": "zarr",
}
_SIGNATURES = [  # each with its offset
    ("nd2", 0, b"\xda\xce\xbe\x0a"),
    ("czi", 0, b"ZISRAWFILE"),
    ("lif", 0, b"\x70\0\0\0"),
    ("deltavision", 96, b"\xa0\xc0"),
    ("deltavision", 96, b"\xc0\xa0"),
    ("mrc", 208, b"MAP "),
]
NATIVE = "instrument"  # in a header's `native`: the number of its scene


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def reader_for(path: Path, start: bytes) -> "Reader | None":
    """`start` is the file's first bytes. Old ND2 and MRC files have no signature of their own."""
    named = FORMAT_OF_SUFFIX.get(path.suffix.lower())
    found = [name for name, offset, mark in _SIGNATURES if start.startswith(mark, offset)]
    name = found[0] if found and named not in found else named
    return Reader(name) if name else None


@dataclass(frozen=True)
class Reader:
    format: str

    def scenes(self, path: Path) -> list[str]:
        with self._opened(path) as scenes:
            return [name for name, _ in scenes]

    def read_header(self, path: Path, scene: int = 0) -> Header:
        with self._opened(path) as scenes:
            if not scenes:
                raise ValueError("holds no image")
            return scenes[scene][1]().header({NATIVE: scene})

    def read_pages(
        self, path: Path, header: Header, indices: Sequence[int]
    ) -> Iterator[np.ndarray]:
        with self._opened(path) as scenes:
            acquisition = scenes[header.native[NATIVE]][1]()
            yield from map(acquisition.page, indices)

    @contextmanager
    def _opened(self, path: Path) -> Iterator[Scenes]:
        module = importlib.import_module(f"{__name__}.{self.format}")
        try:
            with module.opened(path) as scenes:
                yield scenes
        except ValueError as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            if frame.f_globals["__name__"].startswith(__name__):
                raise
            raise ValueError(
                f"is cut short or damaged ({error})"
            ) from error  # in a library's words
