"""A page or a volume of a file, and the pieces of it that go to the solver."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import torch

from ddir_torch.batch.deblur.blurs import FileBlur
from ddir_torch.batch.results.layouts import Volumes
from ddir_torch.batch.task import Problem
from ddir_torch.io import images
from ddir_torch.io.encoding import Encoding
from ddir_torch.io.header import Header
from ddir_torch.tiling.tiles import Tile, Tiling, Window

# Picked on simulations, as the least with which tiles come within 0.1 dB of the whole.
_PAGE_OVERLAP, _VOLUME_OVERLAP = 32, 8
_LIGHT_WITHIN_THE_OVERLAP = 0.9  # a widefield PSF's faint cone is as wide as a tile


@dataclass(frozen=True, eq=False)
class Scene:
    shape: tuple[int, ...]  # (H, W) or (Z, H, W)
    read: Callable[[Window], np.ndarray]  # (..., samples) pixels, in the file's type
    encoding: Encoding
    blur: FileBlur
    psf: np.ndarray | None  # (1 or colours, ...); None until it is estimated
    unit: float  # the file's value for the solver's 1
    slope: float  # turns a deviation of the file's values into one of light

    @property
    def is_volume(self) -> bool:
        return len(self.shape) == 3


@dataclass(frozen=True, kw_only=True)
class Piece(Problem):
    """All of a scene, or a tile of a volume."""

    scene: Scene
    tile: Tile | None = None
    light: torch.Tensor | None = None  # of `data`, if the reader has prepared it


def tiling_for(psf: np.ndarray, shape: Sequence[int], most_pixels: int) -> Tiling:
    """`psf` is (C, ...). A volume's margin, the scene beyond the tile, counts against it."""
    if len(shape) == 2:
        return Tiling.within(
            most_pixels, shape, [_PAGE_OVERLAP + 2 * max(psf.shape[1:])] * 2, (0, 0)
        )
    overlaps = [_VOLUME_OVERLAP + 2 * _width(psf, axis) for axis in (1, 2, 3)]
    return Tiling.within(most_pixels, shape, overlaps, [side - 1 for side in psf.shape[1:]])


def pixels_solved(psf: np.ndarray | None, shape: Sequence[int]) -> int:
    if psf is None or len(shape) == 2:
        return math.prod(shape)
    return math.prod(length + side - 1 for length, side in zip(shape, psf.shape[1:], strict=True))


def read_volume(path: Path, header: Header, pages: Sequence[int], window: Window) -> np.ndarray:
    deep, rows, columns = (*window, *[slice(None)] * (3 - len(window)))
    return np.stack(list(images.read_pages(path, header, pages[deep], rows=rows, columns=columns)))


def read_tiles(
    path: Path, layout: Volumes, volume: int, numbers: Sequence[int]
) -> Iterator[tuple[Tile, np.ndarray]]:
    """A row of tiles is read at once, since many files can only be decoded by whole planes."""
    tiles = [layout.tiling[number] for number in numbers]
    for (deep, rows), row in groupby(tiles, lambda tile: (tile[0].pixels, tile[1].pixels)):
        strip = read_volume(path, layout.header, layout.pages_of(volume), (deep, rows))
        for tile in row:
            yield tile, strip[:, :, tile[2].pixels]


def _width(psf: np.ndarray, axis: int) -> int:
    """Of the middle part of the kernels along an axis, which holds most of their light."""
    light = (
        np.abs(psf).sum(axis=tuple(other for other in range(psf.ndim) if other != axis)).cumsum()
    )
    tail = (1 - _LIGHT_WITHIN_THE_OVERLAP) / 2
    first, last = np.searchsorted(light / light[-1], [tail, 1 - tail])
    return int(last - first + 1)
