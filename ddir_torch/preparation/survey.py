"""A few rows of a scan, from which its geometry is read once for all slices."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..io.scans import Scan
from . import planes, sinograms
from .planes import Estimate
from .projections import binned, from_binned, levelled, to_binned, with_views
from .rotation_axis import find_rotation_axis, without_spikes
from .tilt import Tilt, find_tilt, leans, sparse_views, upright
from .turn import turns_backwards

_ROWS = 8
_CLEARLY = 1.5  # the factor by which one way of turning must fit better
_OVERVIEW_CELLS = 96  # at least, in the binned projections that show the planes


def spread_rows(count: int) -> list[int]:
    return sorted({int(row) for row in (np.arange(_ROWS) + 0.5) * count / _ROWS})


@dataclass(frozen=True)
class Survey:
    """`values` are the line integrals of `rows`, as (rows, angles, cells).

    Under a `tilt`, each is moved so that all share the middle row's axis.
    """

    scan: Scan
    holds_counts: bool
    is_squared: bool
    rows: list[int]
    values: np.ndarray
    tilt: Tilt = Tilt()  # noqa: RUF009

    @classmethod
    def of(cls, scan: Scan, holds_counts: bool, is_squared: bool) -> Self:
        rows, values = [], []
        spread = spread_rows(scan.views.rows)
        for number, row in zip(spread, scan.read(spread), strict=True):
            if (found := sinograms.of_row(row, holds_counts)).valid.any():
                rows.append(number)
                values.append(_line_integrals(found.values, is_squared))
        if not rows:
            raise ValueError("has no usable sample; are its flat and dark fields swapped?")
        return cls(scan, holds_counts, is_squared, rows, np.array(values))

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.values.mean(0, np.float64))

    @property
    def span(self) -> float:
        """The range of the values, without the detector's faults."""
        return float(np.ptp(without_spikes(self.values)))

    def read(self, scan: Scan, rows: Sequence[int]) -> np.ndarray:
        found = (sinograms.of_row(row, self.holds_counts).values for row in scan.read(rows))
        return np.array([_line_integrals(values, self.is_squared) for values in found])

    def oriented(
        self, angles: np.ndarray, reach: float | None
    ) -> tuple[np.ndarray, planes.Planes | None]:
        """The angles, negated if a fan or cone turns the other way, and what the planes show."""
        given = self._fit_planes(angles, reach)
        if not reach:
            return angles, given
        negated = self._fit_planes(-angles, reach)
        is_backwards = turns_backwards(self.mean, angles, reach)
        if given and negated:
            low, high = sorted((given.misfit, negated.misfit))
            is_backwards = negated.misfit == low if _CLEARLY * low < high else is_backwards
        return (-angles, negated) if is_backwards else (angles, given)

    def _fit_planes(self, angles: np.ndarray, reach: float | None) -> planes.Planes | None:
        pairs, views = planes.view_pairs(angles), self.scan.views
        if len(pairs) < 2 or views.rows < planes.FEWEST_ROWS:
            return None
        center = (views.cells - 1) / 2
        with suppress(ValueError):
            center = find_rotation_axis(self.mean, angles, reach) if reach else center
        factor = max(1, min(views.cells, views.rows) // _OVERVIEW_CELLS)
        chosen, places = np.unique(pairs, return_inverse=True)
        overview = binned(with_views(self.scan, chosen), factor)
        values = self.read(overview, range(overview.views.rows))[:, places.reshape(pairs.shape)]
        geometry = angles[pairs], to_binned(center, factor), reach and reach / factor
        if (found := planes.fit_planes(values, *geometry)) is None:
            return None
        row, margin = found.orbit_row
        return found._replace(orbit_row=Estimate(from_binned(row, factor), margin * factor))

    def find_tilt(
        self, angles: np.ndarray, reach: float | None, roll: Estimate | None
    ) -> Tilt | None:
        views = sparse_views(angles)
        return find_tilt(self._reader(views), self._heights, angles[views], reach, roll)

    def tilt_of(self, degrees: float, angles: np.ndarray, reach: float | None) -> Tilt:
        views, slope = sparse_views(angles), math.tan(math.radians(degrees))
        return Tilt(slope, leans(self._reader(views), slope, self._heights, angles[views], reach))

    def under(self, tilt: Tilt) -> Self:
        values = self.values
        if tilt.is_turned:
            values = self.read(self._levelled(self.scan, tilt.slope), self.rows)
        return replace(self, values=upright(values, tilt.shift(self._heights)), tilt=tilt)

    def find_center(
        self, angles: np.ndarray, reach: float | None, orbit_row: float | None
    ) -> float:
        """In the middle row. Only near a cone's orbit is a row a true fan."""
        sinogram = self.mean
        if orbit_row is not None:
            scan, count = self.scan, self.scan.views.rows
            scan = self._levelled(scan, self.tilt.slope) if self.tilt.is_turned else scan
            rows = np.unique((round(orbit_row) + np.arange(-1, 2)).clip(0, count - 1))
            near = upright(self.read(scan, rows.tolist()), self.tilt.shift(rows - (count - 1) / 2))
            if near.mean() > self.values.mean() / 2:
                sinogram = near.mean(0)
        center = find_rotation_axis(sinogram, angles, reach)
        # The rows were levelled about the detector's middle, and not about the axis.
        beside = center - (self.scan.views.cells - 1) / 2
        return center + self.tilt.is_turned * self.tilt.slope**2 * beside

    def with_end_rows(self) -> np.ndarray:
        ends = self.read(self.scan, sorted({0, self.scan.views.rows - 1}))
        return np.concatenate([ends[:1], self.values, ends[-1:]])

    def fullest(self, count: int, near: float | None = None) -> np.ndarray:
        """The rows with the most in them or, of those with much, the nearest to a cone's orbit."""
        mass = self.values.mean((1, 2))
        distance = np.abs(np.subtract(self.rows, near or 0))
        rank = -mass if near is None else np.where(mass > mass.max() / 2, distance, math.inf)
        return self.values[rank.argsort()[:count]]

    @property
    def _heights(self) -> np.ndarray:
        return np.subtract(self.rows, (self.scan.views.rows - 1) / 2)

    def _reader(self, views: np.ndarray) -> Callable[[float], np.ndarray]:
        @functools.cache
        def read(slope: float) -> np.ndarray:
            if not slope:
                return self.values[:, views]
            return self.read(self._levelled(with_views(self.scan, views), slope), self.rows)

        return read

    def _levelled(self, scan: Scan, slope: float) -> Scan:
        return levelled(scan, (scan.views.cells - 1) / 2, slope)


def _line_integrals(values: np.ndarray, is_squared: bool) -> np.ndarray:
    return np.sqrt(values.clip(0)) if is_squared else values
