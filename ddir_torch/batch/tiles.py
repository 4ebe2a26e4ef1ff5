"""A large picture as overlapping tiles, cross-faded so that no seam shows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Span:
    """A tile's extent along one axis, and its share of each position in it."""

    pixels: slice
    share: np.ndarray


def spans(length: int, longest: int, overlap: int) -> list[Span]:
    """Equal spans, at most `longest`, whose shares sum to 1 everywhere.

    The quarter of an overlap nearest a cut has no share: the data say least about it.
    """
    if length <= longest:
        return [Span(slice(0, length), np.ones(length, np.float32))]
    count = math.ceil((length - overlap) / (longest - overlap))
    side = math.ceil((length + (count - 1) * overlap) / count)
    starts = np.linspace(0, length - side, count).round().astype(int)
    rise = np.clip(2 * (np.arange(side) + 0.5) / overlap - 0.5, 0, 1)
    weights = np.ones((count, side))
    weights[1:] *= rise
    weights[:-1] *= rise[::-1]
    total = np.zeros(length)
    for start, weight in zip(starts, weights, strict=True):
        total[start : start + side] += weight
    return [
        Span(slice(start, start + side), (weight / total[start : start + side]).astype(np.float32))
        for start, weight in zip(starts, weights, strict=True)
    ]


def blend(
    rows: list[Span], columns: list[Span], tiles: Iterator[np.ndarray]
) -> Iterator[tuple[slice, np.ndarray]]:
    """Join (h, w, C) tiles, given row by row, and yield each band of rows once it is final."""
    height, width = rows[-1].pixels.stop, columns[-1].pixels.stop
    unfinished = None
    for row, end in zip(rows, [*(row.pixels.start for row in rows[1:]), height], strict=True):
        band = None
        for column in columns:
            tile = next(tiles)
            if band is None:
                band = np.zeros((len(tile), width, tile.shape[-1]), np.float32)
            band[:, column.pixels] += tile * np.outer(row.share, column.share)[..., None]
        assert band is not None
        if unfinished is not None:
            band[: len(unfinished)] += unfinished
        final = end - row.pixels.start
        yield slice(row.pixels.start, end), band[:final]
        unfinished = band[final:].copy()
