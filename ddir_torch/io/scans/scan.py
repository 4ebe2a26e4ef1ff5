"""What a CT file holds, whatever its format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Scans are usually stored a projection at a time, so each read decodes the whole file.
_BYTES_PER_READ = 2**28


@dataclass(frozen=True)
class Frames:
    """Pictures from one detector, read by row and only when asked for."""

    count: int
    rows: int
    cells: int
    dtype: np.dtype
    read: Callable[[list[int]], np.ndarray]  # rising rows, to (rows, frames, cells)


class Row(NamedTuple):
    """What one detector row recorded. Each array is (frames, cells)."""

    views: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None


@dataclass(frozen=True)
class Scan:
    """Lengths are in micrometres, and None where the file does not give them."""

    views: Frames
    stack_shape: tuple[int, ...]  # of the slices: () for a lone sinogram
    flats: Frames | None = None
    darks: Frames | None = None
    angles: np.ndarray | None = None  # degrees
    cell_size: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    notes: tuple[str, ...] = ()
    is_layout_assumed: bool = (
        False  # whether nothing but custom says which axis the views lie along
    )

    def __post_init__(self) -> None:
        size = self.views.rows, self.views.cells
        for name, frames in (("flat", self.flats), ("dark", self.darks)):
            if frames and (frames.rows, frames.cells) != size:
                raise ValueError(
                    f"its {name} fields are {frames.rows}×{frames.cells} but its projections are "
                    f"{size[0]}×{size[1]}"
                )

    def read(self, rows: Sequence[int]) -> Iterator[Row]:
        """Yield each of the rising detector rows."""
        parts = self.views, self.flats, self.darks
        row_bytes = sum(part.count * part.cells * part.dtype.itemsize for part in parts if part)
        step = max(1, _BYTES_PER_READ // row_bytes)
        for start in range(0, len(rows), step):
            block = list(rows[start : start + step])
            views = self.views.read(block)
            fields = (part.read(block) if part else [None] * len(block) for part in parts[1:])
            yield from map(Row, views, *fields)
