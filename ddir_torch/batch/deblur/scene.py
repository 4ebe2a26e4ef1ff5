"""A page or a volume of a file, and the pieces of it that go to the solver."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import torch

from ddir_torch.batch.results.layouts import Volumes
from ddir_torch.batch.task import Problem
from ddir_torch.io import images
from ddir_torch.io.encoding import Encoding
from ddir_torch.io.header import Header
from ddir_torch.preparation.file_blur import FileBlur
from ddir_torch.tiling.tile_solver import with_context
from ddir_torch.tiling.tiles import Tile, Window, window_of


@dataclass(frozen=True, eq=False)
class Scene:
    shape: tuple[int, ...]  # (H, W) or (Z, H, W)
    read: Callable[[Window], np.ndarray]  # (..., samples) pixels, in the file's type
    encoding: Encoding
    blur: FileBlur
    psf: np.ndarray | None  # (1 or colours, ...); None until it is estimated
    precision: type  # of the light
    unit: float  # the file's value for the solver's 1
    data_unit: float  # the deviation of its values that is one of 1 in the solver's light
    psf_source: str
    is_rounded: bool  # whether its result is kept in the file's type, to spare the memory
    is_skipped: bool = False
    series: "Series | None" = None

    @property
    def is_volume(self) -> bool:
        return len(self.shape) == 3

    def light(self, pixels: np.ndarray) -> np.ndarray:
        return self.encoding.light(pixels, self.unit, self.precision)


@dataclass(frozen=True, eq=False)
class Series:
    """The scenes of a file that differ only in their time. One calibration serves them all."""

    frames: list[Callable[[Window], np.ndarray]]  # those that it is read from
    typical: np.ndarray  # some of their pixels, which give the scale


@dataclass(frozen=True, kw_only=True)
class Piece(Problem):
    """All of a scene, or a tile of a volume."""

    scene: Scene
    tile: Tile | None = None
    context: np.ndarray | None = None  # the tile's pixels `with_context`
    light: torch.Tensor | None = None  # of `data`, if the reader has prepared it


def read_volume(path: Path, header: Header, pages: Sequence[int], window: Window) -> np.ndarray:
    deep, rows, columns = (*window, *[slice(None)] * (3 - len(window)))
    return np.stack(list(images.read_pages(path, header, pages[deep], rows=rows, columns=columns)))


def read_page(path: Path, header: Header, page: int, window: Window) -> np.ndarray:
    return read_volume(path, header, [page], (slice(None), *window))[0]


def read_tiles(
    path: Path, header: Header, layout: Volumes, volume: int, numbers: Sequence[int]
) -> Iterator[tuple[Tile, np.ndarray, np.ndarray]]:
    """Each tile, with its pixels and its context.

    A row of tiles is read at once, since many files can only be decoded by whole planes.
    """
    tiles = [layout.tiling[number] for number in numbers]
    windows = [(tile, with_context(window_of(tile), layout.tiling.shape)) for tile in tiles]
    for (deep, rows), row in groupby(windows, lambda pair: pair[1][:2]):
        strip = read_volume(path, header, layout.pages_of(volume), (deep, rows))
        for tile, window in row:
            top, bottom = tile[1].pixels.start - rows.start, tile[1].pixels.stop - rows.start
            yield tile, strip[:, top:bottom, tile[2].pixels], strip[:, :, window[2]]
