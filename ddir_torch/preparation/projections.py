"""A scan whose projections are binned, turned or filtered as they are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..io.scans import Frames, Scan

_VALUES_AT_ONCE = 2**20

# From the rows that are wanted, to the rows that they are made of and the function that makes them.
Recipe = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]


def derived(frames: Frames, recipe: Recipe, rows: int, cells: int) -> Frames:
    """A few frames are made at a time, so the rows around the wanted ones take little memory."""

    def read(wanted: Sequence[int], numbers: Sequence[int]) -> np.ndarray:
        needed, make = recipe(np.asarray(wanted))
        block = np.empty((len(wanted), len(numbers), cells), np.float32)
        step = max(1, max(_VALUES_AT_ONCE, block.size // 4) // (len(needed) * frames.cells))
        for start in range(0, len(numbers), step):
            part = frames.read(needed.tolist(), numbers[start : start + step])
            block[:, start : start + step] = make(part.astype(np.float32))
        return block

    return Frames(frames.count, rows, cells, np.dtype(np.float32), read)


def binned(scan: Scan, factor: int) -> Scan:
    """Means of `factor` cells by as many rows. A rest at the end is dropped."""
    if factor == 1:
        return scan
    height = min(factor, scan.views.rows)
    rows, cells = scan.views.rows // height, scan.views.cells // factor

    def mean(block: np.ndarray) -> np.ndarray:
        block = block[..., : cells * factor]
        return np.asarray(block.reshape(-1, height, block.shape[1], cells, factor).mean((1, 4)))

    def recipe(wanted: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        return (height * wanted[:, None] + np.arange(height)).ravel(), mean

    return replace(_all_frames(scan, recipe, rows, cells), stack_shape=scan.stack_shape and (rows,))


def to_binned(place: float, factor: int) -> float:
    return (place + 0.5) / factor - 0.5


def from_binned(place: float, factor: int) -> float:
    return (place + 0.5) * factor - 0.5


def levelled(scan: Scan, center: float, slope: float) -> Scan:
    """Each row follows the line at right angles to an axis that moves by `slope` cells a row.

    Only rows are mixed, so a bad cell stays one cell, and the noise stays white along a row.
    """
    rows, cells = scan.views.rows, scan.views.cells
    middle, across = (rows - 1) / 2, np.arange(cells)

    def recipe(wanted: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        heights = middle + (wanted[:, None] - middle) * math.hypot(1, slope)
        heights = (heights - slope * (across - center)).clip(0, rows - 1)
        below, above = np.floor(heights).astype(int), np.ceil(heights).astype(int)
        needed, share = np.union1d(below, above), (heights - below)[..., None].astype(np.float32)

        def make(block: np.ndarray) -> np.ndarray:
            low, high = (block[np.searchsorted(needed, at), :, across] for at in (below, above))
            mixed = low + share * (high - low)
            return np.where(np.isnan(mixed), np.fmax(low, high), mixed).swapaxes(1, 2)

        return needed, make

    return _all_frames(scan, recipe, rows, cells)


def with_views(scan: Scan, chosen: Sequence[int] | np.ndarray) -> Scan:
    return replace(scan, views=scan.views.only(chosen))


def _all_frames(scan: Scan, recipe: Recipe, rows: int, cells: int) -> Scan:
    return replace(
        scan,
        views=derived(scan.views, recipe, rows, cells),
        flats=scan.flats and derived(scan.flats, recipe, rows, cells),
        darks=scan.darks and derived(scan.darks, recipe, rows, cells),
    )
