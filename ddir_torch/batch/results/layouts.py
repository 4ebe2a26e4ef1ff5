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
from ddir_torch.io.rounding import to_pixels
from ddir_torch.tiling.tiles import Tiling, share_of, window_of


@dataclass(frozen=True)
class Pages:
    """Each part is one page, (H, W, samples), in the output's type."""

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

    def records(self, spool: Spool) -> list[Record]:
        return [spool.record(part) for part in range(self.count)]

    def pages(self, spool: Spool) -> Iterator[np.ndarray]:
        return map(spool.page, range(self.count))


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
        counts = self.volume_count, *self.tiling.counts
        return int(np.ravel_multi_index([count // 2 for count in counts], counts))

    @property
    def origin(self) -> list[Any]:
        return [self.depth_axis, self.tiling.counts, self.tiling.tile_shape]

    def pages_of(self, volume: int) -> list[int]:
        numbers = np.arange(self.header.page_count).reshape(self.header.stack_shape)
        depth = self.header.stack_shape[self.depth_axis]
        return np.moveaxis(numbers, self.depth_axis, -1).reshape(-1, depth)[volume].tolist()

    def records(self, spool: Spool) -> list[Record]:
        """One for each volume."""
        tiles = len(self.tiling)
        return [
            combine_tiles([spool.record(first + n) for n in range(tiles)], self.tiling.coverage)
            for first in range(0, self.count, tiles)
        ]

    def pages(self, spool: Spool) -> Iterator[np.ndarray]:
        """Blended a plane at a time, so that no volume has to fit the memory."""
        for place in itertools.product(*map(range, self.header.stack_shape)):
            others = place[: self.depth_axis] + place[self.depth_axis + 1 :]
            first = int(np.ravel_multi_index(others, self._other_axes)) * len(self.tiling)
            page, total = np.zeros((2, *self.header.page_shape))
            for number, (deep, *across) in enumerate(self.tiling):
                plane = place[self.depth_axis] - deep.pixels.start
                if 0 <= plane < len(deep.share) and deep.share[plane]:
                    share = deep.share[plane] * share_of(tuple(across))[..., None]
                    at = window_of(tuple(across))
                    total[at] += share
                    # As a running mean, so that a value on which the tiles agree stays exact.
                    change = spool.plane(first + number, plane) - page[at]
                    page[at] += change * (share / np.where(share > 0, total[at], 1))
            yield to_pixels(page, self.header)

    @property
    def _other_axes(self) -> tuple[int, ...]:
        shape = self.header.stack_shape
        return shape[: self.depth_axis] + shape[self.depth_axis + 1 :]


Layout = Pages | Volumes
