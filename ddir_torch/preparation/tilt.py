"""A rotation axis that is not upright on the detector. Its `slope` is in cells for each row."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, stats

from .planes import Estimate
from .rotation_axis import find_rotation_axis, opposite_projections, stays_in_view

_VIEWS = 90  # in half a turn; they place the axis in a row about as well as all
_FAINT = 0.2  # of the strongest row's deviation; such a row shows mostly air
_CHANCE = 0.002  # of taking an upright axis for a tilted one
_MOST_ERRORS = 30  # that so low a chance asks of three rows
_HARMLESS = 0.05  # cells, by which the axis may be off in the outer rows
_LEAST_RISE = 0.1  # rows, from the axis to the detector's edge; below it no row is mixed
_USUAL_SLOPE = 0.02  # about a degree; a steeper one more likely comes from rows that were skipped
_NO_WORSE, _FAR_BETTER = 1.25, 0.5  # mixing rows alone takes a third off the noise
_ROUNDS = 4


class Tilt(NamedTuple):
    """is_turned: the rows lean with the axis. Otherwise each is a slice with an axis of its own."""

    slope: float = 0.0
    is_turned: bool = False

    @property
    def degrees(self) -> float:
        return math.degrees(math.atan(self.slope))

    @property
    def spacing(self) -> float:
        """Of the cells along a slice."""
        return math.hypot(1, self.slope * self.is_turned)

    def shift(self, height: Any) -> Any:
        """Of the axis, in the slice that is so many above the middle one."""
        return height * self.slope / self.spacing


def sparse_views(angles: np.ndarray) -> np.ndarray:
    """The numbers of a few views that still have their opposites, and both ends of the scan."""
    step = max(1, round(len(angles) * 180 / max(np.ptp(angles), 180) / _VIEWS))
    order = angles.argsort(kind="stable")
    first = order[angles[order] < angles[order[0]] + 180][::step]
    opposite = np.abs((angles - angles[first, None]) % 360 - 180).argmin(1)
    return np.unique(np.r_[first, opposite, order[:2], order[-2:]])


def find_tilt(
    read: Callable[[float], np.ndarray],
    heights: np.ndarray,
    angles: np.ndarray,
    reach: float | None,
    roll: Estimate | None,
) -> Tilt | None:
    """From the axes of single rows, and the `roll` that planes show. None if neither tells.

    `read(slope)` gives (rows, angles, cells) levelled for that slope. `heights` are the rows'
    distances from the middle one. A row shows its axis truly only once it is level: a ball's rows
    have theirs under its centre at any tilt.
    """

    def of_rows(slope: float) -> Estimate | None:
        return _line_of_axes(read(slope), heights, angles, reach)

    if roll and (roll.differs_from(0) or (reach and roll.margin < _USUAL_SLOPE)):
        line = None if reach else of_rows(roll.value)  # a cone's outer rows are no true fans
        # A sample that drifts along the axis can look rolled, and the rows then disagree.
        if line is None or not line.differs_from(roll.value):
            return _if_clear(_combined(roll, line) if line else roll, heights, is_turned=True)
    if (line := of_rows(0)) is None:
        return None
    is_turned = line.differs_from(-line.value) and leans(read, line.value, heights, angles, reach)
    for _ in range(_ROUNDS * is_turned):
        before, line = line.value, of_rows(line.value) or line
        if not line.differs_from(before):
            break
    return _if_clear(line, heights, is_turned)


def leans(
    read: Callable[[float], np.ndarray],
    slope: float,
    heights: np.ndarray,
    angles: np.ndarray,
    reach: float | None,
) -> bool:
    """Whether the rows lean with an axis of this slope."""
    plain = read(0)
    if not _LEAST_RISE < abs(slope) * plain.shape[-1] / 2 < np.ptp(heights):
        return False
    before, after = (
        _inconsistency(upright(rows, slope * heights), angles) for rows in (plain, read(slope))
    )
    is_usual = abs(slope) < _USUAL_SLOPE or reach is not None
    return after < before * (_NO_WORSE if is_usual else _FAR_BETTER)


def _if_clear(slope: Estimate, heights: np.ndarray, is_turned: bool) -> Tilt:
    is_clear = slope.differs_from(0) and abs(slope.value) * np.abs(heights).max() > _HARMLESS
    return Tilt(slope.value, is_turned) if is_clear else Tilt()


def _combined(*estimates: Estimate) -> Estimate:
    values, margins = np.transpose(estimates)
    weights = 1 / margins.clip(1e-9, 1e9) ** 2
    return Estimate(float(np.average(values, weights=weights)), float(weights.sum() ** -0.5))


def upright(sinograms: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each with its axis moved back by its shift, so that they can be averaged."""
    if not shifts.any():
        return sinograms
    moved = zip(sinograms, shifts, strict=True)
    return np.array([ndimage.shift(s, (0, -by), order=1, mode="nearest") for s, by in moved])


def _line_of_axes(
    sinograms: np.ndarray, heights: np.ndarray, angles: np.ndarray, reach: float | None
) -> Estimate | None:
    """The slope of the rows' own axes."""
    strength = ndimage.uniform_filter1d(sinograms, 5).std((1, 2))
    found = []
    for row in np.flatnonzero(strength > _FAINT * strength.max()):
        with suppress(ValueError):
            found.append((heights[row], find_rotation_axis(sinograms[row], angles, reach)))
    if len(found) < 3:
        return None
    height, center = np.transpose(found)
    robust = stats.siegelslopes(center, height)
    off = np.abs(center - robust.slope * height - robust.intercept)
    kept = off <= max(6 * np.median(off), 2 * _HARMLESS, np.sort(off)[2])
    fit = stats.linregress(height[kept], center[kept])
    errors = min(stats.t.isf(_CHANCE / 2, kept.sum() - 2), _MOST_ERRORS)
    return Estimate(float(fit.slope), float(errors * fit.stderr))


def _inconsistency(sinograms: np.ndarray, angles: np.ndarray) -> float:
    """A slice has the same mass in every view, and its opposite views are mirror images."""
    if stays_in_view(sinograms.mean(0)):
        mass = sinograms.sum(2)
        return float((mass - mass.mean(0)).var(1).sum())  # the beam's flicker is in all rows alike
    try:
        center = find_rotation_axis(sinograms.mean(0), angles)
    except ValueError:
        return 1.0
    cells = np.arange(sinograms.shape[-1])
    cells = cells[(2 * center >= cells) & (2 * center - cells <= cells[-1])]
    total = 1e-300
    for sinogram in ndimage.gaussian_filter1d(sinograms, 2):
        for first, second in zip(*opposite_projections(sinogram, angles), strict=True):
            total += np.var(
                first[cells] - np.interp(2 * center - cells, range(len(second)), second)
            )
    return float(total)
