"""A large picture or volume as overlapping tiles, cross-faded so that no seam shows."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Window = tuple[slice, ...]

_OVERLAPS_IN_THE_SMALLEST_TILE = 2


@dataclass(frozen=True)
class Span:
    """A tile's extent along one axis, and its share of each position in it."""

    pixels: slice
    share: np.ndarray
    own: slice  # counted from the tile's start: the positions nearer to it than to its neighbours


Tile = tuple[Span, ...]


@dataclass(frozen=True)
class Tiling:
    """The spans along each axis. Tiles are numbered with the last axis running fastest."""

    axes: tuple[list[Span], ...]

    @classmethod
    def within(
        cls, most: int, shape: Sequence[int], overlaps: Sequence[int], margins: Sequence[int]
    ) -> "Tiling":
        """Tiles of at most `most` pixels, their `margins` included, or else the smallest."""
        counts = [1] * len(shape)

        def side(axis: int, count: int) -> float:
            return (shape[axis] - overlaps[axis]) / count + overlaps[axis]

        def price_of_a_cut(axis: int) -> float:
            """How much the whole work grows, for how much a tile shrinks."""
            count = counts[axis]
            shrinking = (side(axis, count) + margins[axis]) / (
                side(axis, count + 1) + margins[axis]
            )
            return math.log((count + 1) / count) / math.log(shrinking)

        while (
            math.prod(math.ceil(side(axis, n)) + margins[axis] for axis, n in enumerate(counts))
            > most
        ):
            divisible = [
                axis
                for axis, count in enumerate(counts)
                if side(axis, count + 1) >= _OVERLAPS_IN_THE_SMALLEST_TILE * overlaps[axis]
            ]
            if not divisible:
                break
            counts[min(divisible, key=price_of_a_cut)] += 1
        return cls(tuple(map(_spans, shape, counts, overlaps)))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, number: int) -> Tile:
        places = np.unravel_index(number, self.counts)
        return tuple(spans[place] for spans, place in zip(self.axes, places, strict=True))

    def __iter__(self) -> Iterator[Tile]:
        return itertools.product(*self.axes)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(spans[-1].pixels.stop for spans in self.axes)

    @property
    def tile_shape(self) -> tuple[int, ...]:
        return tuple(len(spans[0].share) for spans in self.axes)

    @property
    def coverage(self) -> float:
        """In how many tiles a pixel lies, on average."""
        return len(self) * math.prod(self.tile_shape) / math.prod(self.shape)

    def blend(self, tiles: Iterator[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
        """Join (..., C) tiles, and yield each band along the first axis once it is final."""
        first, *others = self.axes
        ends = [*(span.pixels.start for span in first[1:]), self.shape[0]]
        unfinished, earlier = None, np.zeros(self.shape[0], np.float32)
        for span, end in zip(first, ends, strict=True):
            band, total = None, np.zeros(self.shape[1:], np.float32)
            for across in itertools.product(*others):
                tile, at = next(tiles), window_of(across)
                if band is None:
                    shape = len(tile), *self.shape[1:], tile.shape[-1]
                    band = np.zeros_like(tile, shape=shape)  # in the tile's order in memory
                total[at] += share_of(across)
                average_in(band[:, *at], tile, share_of(across), total[at])
            assert band is not None
            earlier[span.pixels] += span.share
            if unfinished is not None:
                rows = np.s_[: len(unfinished), *[None] * len(others)]
                average_in(unfinished, band[rows[0]], span.share[rows], earlier[span.pixels][rows])
                band[rows[0]] = unfinished
            final = end - span.pixels.start
            yield slice(span.pixels.start, end), band[:final]
            unfinished = band[final:].copy("K")


def average_in(mean: np.ndarray, values: np.ndarray, share: np.ndarray, total: np.ndarray) -> None:
    """Update a running mean of (..., C) values. One on which the tiles agree stays exact."""
    mean += (values - mean) * (share / np.where(share > 0, total, 1))[..., None]


def window_of(tile: Tile) -> Window:
    return tuple(span.pixels for span in tile)


def share_of(tile: Tile) -> np.ndarray:
    return functools.reduce(np.multiply.outer, (span.share for span in tile))


def place_of(tile: Tile, outer: Tile | None) -> tuple[Window, Window]:
    """Where a tile, perhaps of an `outer` one, lies, and its part that no other tile counts."""
    if outer is None:
        return window_of(tile), tuple(span.own for span in tile)
    window, own = [], []
    for span, around in zip(tile, outer, strict=True):
        start = span.pixels.start
        window.append(slice(around.pixels.start + start, around.pixels.start + span.pixels.stop))
        low = max(span.own.start, around.own.start - start)
        own.append(slice(low, max(low, min(span.own.stop, around.own.stop - start))))
    return tuple(window), tuple(own)


def _spans(length: int, count: int, overlap: int) -> list[Span]:
    """Equal spans whose shares sum to 1 everywhere.

    The quarter of an overlap nearest a cut has no share: the data say least about it.
    """
    side = math.ceil((length + (count - 1) * overlap) / count)
    starts = np.linspace(0, length - side, count).round().astype(int).tolist()
    rise = np.clip(2 * (np.arange(side) + 0.5) / overlap - 0.5, 0, 1)
    weights = np.ones((count, side))
    weights[1:] *= rise
    weights[:-1] *= rise[::-1]
    total = np.zeros(length)
    for start, weight in zip(starts, weights, strict=True):
        total[start : start + side] += weight
    borders = [0, *((a + b + side) // 2 for a, b in itertools.pairwise(starts)), length]
    return [
        Span(
            slice(start, start + side),
            (weight / total[start : start + side]).astype(np.float32),
            slice(low - start, high - start),
        )
        for start, weight, (low, high) in zip(
            starts, weights, itertools.pairwise(borders), strict=True
        )
    ]
