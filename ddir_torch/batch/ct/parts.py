"""A scan's slices or slabs, as large as the memory budget allows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil

from ddir_torch.batch.ct.geometry import Geometry, Part
from ddir_torch.batch.ct.sinograms import Sinograms
from ddir_torch.batch.memory import BYTES_PER_VALUE, Budget
from ddir_torch.batch.results.layouts import Volumes
from ddir_torch.io.header import Header
from ddir_torch.preparation.sinograms import Sinogram, stacked
from ddir_torch.tiling.slabs import slabs_within

# The peak use for each voxel and for each ray, measured on a CPU.
_ITERATIVE_BYTES, _FBP_BYTES, _FDK_BYTES = (135, 135), (80, 60), (16, 50)
_OVERLAP = 2  # slices on each side of a cut between slabs; FDK needs none
# Over the cost of the thinnest slab, if that is beyond the budget. Thin slabs repeat most work.
_SLACK, _SLACK_OVER_A_BUDGET = 1.75, 1.02
_SURELY_TOO_MUCH = 2
_READING_SHARE = 0.1  # of the budget, for the rows that are read at once


@dataclass(frozen=True)
class Slabs(Volumes):
    """A cone's volume, whose slabs differ in thickness."""

    @property
    def part_name(self) -> str:
        return "slab"

    @property
    def origin(self) -> list[Any]:
        return [span.pixels.start for span in self.tiling.axes[0]]


class Parts:
    """`layout` is None for slices, which are the output's pages."""

    def __init__(
        self,
        scan: Sinograms,
        geometry: Geometry,
        slices: range,
        output: Header,
        budget: Budget,
        is_direct: bool,
    ) -> None:
        self._scan, self._geometry, self._slices, self._is_direct = (
            scan,
            geometry,
            slices,
            is_direct,
        )
        self._room, self.layout = budget.room, None
        if geometry.cone:
            shape = len(slices), geometry.size, geometry.size
            is_given = budget.planned == budget.room
            tiling = slabs_within(
                budget.planned,
                lambda start, stop: self.values(self._slab(start, stop)),
                shape,
                0 if is_direct else _OVERLAP,
                _SLACK_OVER_A_BUDGET if is_given else _SLACK,
            )
            self.layout = Slabs(output, 0, tiling)

    def values(self, part: Part) -> int:
        """What it takes of the budget."""
        operator = part.operator
        direct = _FDK_BYTES if self._geometry.cone else _FBP_BYTES
        by_voxel, by_ray = direct if self._is_direct else _ITERATIVE_BYTES
        voxels = math.prod(operator.shape if self._is_direct else operator.scene_shape)
        rays = len(part.rows) * len(operator.angles_deg) * operator.detectors
        return math.ceil((by_voxel * voxels + by_ray * rays) / BYTES_PER_VALUE)

    def warnings(self) -> list[str]:
        """What is said before the work. A part that this machine can never hold is refused."""
        count = self.layout.count if self.layout else 1
        needed = max(self.values(self._part(index)) for index in range(count))
        if needed <= self._room:
            return []
        needed_gb, room_gb = (values * BYTES_PER_VALUE / 1e9 for values in (needed, self._room))
        less = "--bin, --every" + ("" if self._is_direct else ", --method fbp")
        cause = (
            f"a {'slab' if self.layout else 'slice'} needs about {needed_gb:.2g} GB; for less, see "
            f"{less} and --size"
        )
        if 1e9 * needed_gb > _SURELY_TOO_MUCH * psutil.virtual_memory().total:
            raise ValueError(f"does not fit this machine's memory: {cause}")
        return [f"the memory budget of {room_gb:.2g} GB cannot be held: {cause}"]

    def read(self, indices: Sequence[int]) -> Iterator[tuple[Part, Sinogram, slice]]:
        """Each part with its data, and the rows of that data which no other part counts."""
        most_bytes = _READING_SHARE * self._room * BYTES_PER_VALUE
        if self.layout is None:
            rows = self._scan.read([self._slices[index] for index in indices], most_bytes)
            for index, sinogram in zip(indices, rows, strict=True):
                yield self._part(index), sinogram, slice(None)
            return
        for index in indices:
            part, span = self._part(index), self.layout.tiling.axes[0][index]
            first = self._slices.start + span.pixels.start - part.rows.start
            own = slice(*np.clip([first + span.own.start, first + span.own.stop], 0, None))
            yield part, stacked(self._scan.read(part.rows, most_bytes), len(part.rows)), own

    def _part(self, index: int) -> Part:
        if self.layout is None:
            return self._geometry.slice(self._slices[index])
        slices = self.layout.tiling.axes[0][index].pixels
        return self._slab(slices.start, slices.stop)

    def _slab(self, start: int, stop: int) -> Part:
        return self._geometry.slab(self._slices.start + start, self._slices.start + stop)
