"""What a CT file holds, whatever its format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ddir_torch.io.limits import Cost, check_size

# Scans are usually stored a projection at a time, so each read may decode the whole file.
_BYTES_PER_READ = 2**28


@dataclass(frozen=True)
class Frames:
    """Pictures from one detector, read only where asked for."""

    count: int
    rows: int
    cells: int
    dtype: np.dtype
    # From rising rows and rising frame numbers, to (rows, frames, cells).
    read: Callable[[Sequence[int], Sequence[int]], np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray) -> "Frames":
        """From (rows, frames, cells)."""
        rows, count, cells = values.shape
        return cls(count, rows, cells, values.dtype, lambda *at: values[np.ix_(*at)])

    @classmethod
    def even(cls, level: float, like: "Frames") -> "Frames":
        """One frame with the same value throughout."""
        return cls.of(np.broadcast_to(level, (like.rows, 1, like.cells)))

    def check_size(self, max_pixels: int) -> None:
        check_size("the number of frames", [self.count], max_pixels, Cost.LISTED)
        check_size("the number of detector rows", [self.rows], max_pixels, Cost.LISTED)
        check_size("a projection", (self.rows, self.cells), max_pixels, Cost.STORED)
        check_size("a sinogram", (self.count, self.cells), max_pixels, Cost.SOLVED)

    def only(self, chosen: Sequence[int] | np.ndarray) -> "Frames":
        """The frames with these rising numbers."""
        return replace(
            self,
            count=len(chosen),
            read=lambda rows, frames: self.read(rows, [int(chosen[n]) for n in frames]),
        )


class Setup(NamedTuple):
    """What a file states of its scanner. Lengths are in millimetres."""

    cell_size: float | None = None  # on the detector
    pixel_size: float | None = None  # a cell as seen at the sample
    source_distance: float | None = None  # from the axis, as is the next
    detector_distance: float | None = None
    propagation_distance: float | None = None  # of the parallel beam with the same fringes
    energy: float | None = None  # keV
    center: float | None = None  # the axis's cell in the middle row
    tilt: float | None = None  # degrees, towards higher cells in later rows
    orbit_row: float | None = None
    is_cone: bool = False


class Row(NamedTuple):
    """What one detector row recorded. Each array is (frames, cells)."""

    views: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None


@dataclass(frozen=True)
class Scan:
    views: Frames
    stack_shape: tuple[int, ...]  # of the slices: () for a lone sinogram
    flats: Frames | None = None
    darks: Frames | None = None
    angles: np.ndarray | None = None  # degrees
    setup: Setup = field(default_factory=Setup)
    notes: tuple[str, ...] = ()
    is_layout_assumed: bool = False  # only custom says which axis the views lie along
    holds_counts: bool | None = None  # None if its format does not say

    def __post_init__(self) -> None:
        size = self.views.rows, self.views.cells
        for name, frames in (("flat", self.flats), ("dark", self.darks)):
            if frames and (frames.rows, frames.cells) != size:
                raise ValueError(
                    f"its {name} fields are {frames.rows}×{frames.cells} but its projections are "
                    f"{size[0]}×{size[1]}"
                )

    def read(self, rows: Sequence[int], most_bytes: float = np.inf) -> Iterator[Row]:
        """Yield each of the rising detector rows, reading no more than `most_bytes` at once."""
        parts = self.views, self.flats, self.darks
        row_bytes = sum(part.count * part.cells * part.dtype.itemsize for part in parts if part)
        step = max(1, int(min(most_bytes, _BYTES_PER_READ) // row_bytes))
        for start in range(0, len(rows), step):
            block = list(rows[start : start + step])
            read = (p.read(block, range(p.count)) if p else [None] * len(block) for p in parts)
            yield from map(Row._make, zip(*read, strict=True))
