"""How far tiles must overlap under a blur, and what each costs."""

import math
from collections.abc import Sequence

import numpy as np

from ddir_torch.tiling.tiles import Tiling

# Picked on simulations, as the least with which tiles come within 0.1 dB of the whole.
_PAGE_OVERLAP, _VOLUME_OVERLAP = 32, 8
_LIGHT_WITHIN_THE_OVERLAP = 0.9  # a widefield PSF's faint cone is as wide as a tile


def tiling_for(psf: np.ndarray, shape: Sequence[int], most_pixels: int) -> Tiling:
    """`psf` is (C, ...). A volume's margin, the scene beyond the tile, counts against it."""
    if len(shape) == 2:
        return Tiling.within(
            most_pixels, shape, [_PAGE_OVERLAP + 2 * max(psf.shape[1:])] * 2, (0, 0)
        )
    overlaps = [_VOLUME_OVERLAP + 2 * width_of(psf, axis) for axis in (1, 2, 3)]
    return Tiling.within(most_pixels, shape, overlaps, [side - 1 for side in psf.shape[1:]])


def pixels_solved(psf: np.ndarray | None, shape: Sequence[int]) -> int:
    if psf is None or len(shape) == 2:
        return math.prod(shape)
    return math.prod(length + side - 1 for length, side in zip(shape, psf.shape[1:], strict=True))


def smallest_solved(psf: np.ndarray, shape: Sequence[int]) -> list[int]:
    """The shape of the smallest tile, with the scene around it whose light reaches it."""
    tile = tiling_for(psf, shape, 1).tile_shape
    return [length + side - 1 for length, side in zip(tile, psf.shape[1:], strict=True)]


def width_of(psf: np.ndarray, axis: int) -> int:
    """Of the middle part of the kernels along an axis, which holds most of their light."""
    light = np.abs(psf).swapaxes(axis, -1).reshape(-1, psf.shape[axis]).sum(0).cumsum()
    tail = (1 - _LIGHT_WITHIN_THE_OVERLAP) / 2
    first, last = np.searchsorted(light / light[-1], [tail, 1 - tail])
    return int(last - first + 1)
