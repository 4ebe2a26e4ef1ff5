"""The parts in which an output is solved, and how they become its pages.

A part is what is resumed and what ranks share out: a page, or a tile of a volume.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddir_torch.batch.results.report import Record, combine_tiles
from ddir_torch.batch.results.spool import Spool
from ddir_torch.io.header import Header
from ddir_torch.tiling.tiles import Tiling, average_in, share_of, window_of


@dataclass(frozen=True)
class Pages:
    """Each part is one page, (H, W, samples), in the output's values."""

    header: Header
    part_name = "page"

    @property
    def count(self) -> int:
        return self.header.page_count

    @property
    def shown(self) -> int:
        """The part that a plot shows."""
        return self.count // 2

    @property
    def is_spooled(self) -> bool:
        return self.count > 1

    @property
    def origin(self) -> list[Any]:
        """What a spooled part depends on, besides the input and the settings."""
        return []

    def shown_along(self, axis: int | None) -> list[int]:
        """A part like the shown one at each place along an axis of the stack."""
        return _middles(self.header.stack_shape, axis)

    def records(self, spool: Spool) -> list[Record]:
        places = _positions(self.header.stack_axes, self.header.stack_shape)
        return [place | spool.record(part) for part, place in enumerate(places)]

    def pages(self, spool: Spool, name: str = "pixels") -> Iterator[np.ndarray]:
        return (spool.array(part, name) for part in range(self.count))


@dataclass(frozen=True)
class Volumes:
    """Each part is a tile of a volume, (Z, H, W, samples), in the output's values as floats.

    A volume is the pages along the stack's `depth_axis`. Its tiles have consecutive numbers.
    """

    header: Header
    depth_axis: int
    tiling: Tiling
    is_spooled = True

    @property
    def part_name(self) -> str:
        return "tile" if len(self.tiling) > 1 else "volume"

    @property
    def volume_count(self) -> int:
        return math.prod(self._other_axes)

    @property
    def count(self) -> int:
        return self.volume_count * len(self.tiling)

    @property
    def shown(self) -> int:
        return self._middle_tile(self.volume_count // 2)

    def shown_along(self, axis: int | None) -> list[int]:
        axis = None if axis is None else axis - (axis > self.depth_axis)
        return [self._middle_tile(volume) for volume in _middles(self._other_axes, axis)]

    @property
    def origin(self) -> list[Any]:
        return [self.depth_axis, self.tiling.counts, self.tiling.tile_shape]

    def pages_of(self, volume: int) -> list[int]:
        numbers = np.arange(self.header.page_count).reshape(self.header.stack_shape)
        depth = self.header.stack_shape[self.depth_axis]
        return np.moveaxis(numbers, self.depth_axis, -1).reshape(-1, depth)[volume].tolist()

    def records(self, spool: Spool) -> list[Record]:
        """One for each volume."""
        tiles, names = len(self.tiling), self.header.stack_axes
        names = names[: self.depth_axis] + names[self.depth_axis + 1 :]
        records = []
        for volume, place in enumerate(_positions(names, self._other_axes)):
            parts = [spool.record(volume * tiles + n) for n in range(tiles)]
            records.append(place | combine_tiles(parts, self.tiling.coverage))
        return records

    def pages(self, spool: Spool, name: str = "pixels") -> Iterator[np.ndarray]:
        """Blended a plane at a time, so that no volume has to fit the memory."""
        for place in itertools.product(*map(range, self.header.stack_shape)):
            others = place[: self.depth_axis] + place[self.depth_axis + 1 :]
            first = int(np.ravel_multi_index(others, self._other_axes)) * len(self.tiling)
            page, total = np.zeros(self.header.page_shape), np.zeros(self.header.page_shape[:2])
            for number, (deep, *across) in enumerate(self.tiling):
                plane = place[self.depth_axis] - deep.pixels.start
                if 0 <= plane < len(deep.share) and deep.share[plane]:
                    share, at = (
                        deep.share[plane] * share_of(tuple(across)),
                        window_of(tuple(across)),
                    )
                    total[at] += share
                    average_in(page[at], spool.plane(first + number, plane, name), share, total[at])
            yield page

    def _middle_tile(self, volume: int) -> int:
        return volume * len(self.tiling) + _middles(self.tiling.counts, None)[0]

    @property
    def _other_axes(self) -> tuple[int, ...]:
        shape = self.header.stack_shape
        return shape[: self.depth_axis] + shape[self.depth_axis + 1 :]


Layout = Pages | Volumes


def _middles(shape: tuple[int, ...], axis: int | None) -> list[int]:
    """The flat indices of the line along `axis` through the middle; without one, of the middle."""
    line = (slice(None) if n == axis else length // 2 for n, length in enumerate(shape))
    return np.ravel(np.arange(math.prod(shape)).reshape(shape)[tuple(line)]).tolist()


def _positions(names: str, shape: tuple[int, ...]) -> Iterator[Record]:
    """Each problem's index along the axes. Those that share a name are numbered: Q0, Q1."""
    keys = [name + str(n) * (names.count(name) > 1) for n, name in enumerate(names)]
    return ({"position": dict(zip(keys, place, strict=True))} for place in np.ndindex(shape))
