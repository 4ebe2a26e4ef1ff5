"""The geometry that every projector shares."""

from collections.abc import Sequence
from typing import NamedTuple, Self

_LONGEST_RUN = 8


class Scan(NamedTuple):
    """Lengths are in pixels. A parallel beam has no `source`, and only a cone has `rows`.

    A ray is sampled at `steps` points, one pixel apart in the plane of the orbit.
    """

    shape: tuple[int, int]
    cells: int
    center: float
    spacing: float
    axis_row: float
    axis_column: float
    source: float  # from the source to the axis
    reach: float  # from the source to the detector
    steps: int
    slices: int = 0
    rows: int = 0
    center_slice: float = 0.0  # in the plane of the orbit
    center_row: float = 0.0
    run: int = 1  # neighbouring samples that share one height

    @property
    def pitch(self) -> float:
        """A cell's width as seen at the axis."""
        return self.spacing * self.source / self.reach if self.source else self.spacing

    def image_shape(self) -> tuple[int, ...]:
        return (self.slices, *self.shape) if self.rows else self.shape

    def data_shape(self, views: int) -> tuple[int, ...]:
        return (self.rows, views, self.cells) if self.rows else (views, self.cells)

    def packed(self) -> tuple[list[int], list[float]]:
        """As a registered operation takes it. projection.h has the same order."""
        sizes = *self.shape, self.cells, self.steps, self.slices, self.rows, self.run
        lengths = *self[2:8], self.center_slice, self.center_row
        return list(sizes), [float(length) for length in lengths]

    @classmethod
    def unpacked(cls, sizes: Sequence[int], lengths: Sequence[float]) -> Self:
        height, width, cells, steps, slices, rows, run = sizes
        fields = (height, width), cells, *lengths[:6], steps, slices, rows, *lengths[6:], run
        return cls._make(fields)


def longest_run(slope: float) -> int:
    """The samples over which a ray of this slope rises by one slice at most."""
    return max(int(1 / max(slope, 1 / _LONGEST_RUN)), 1)
