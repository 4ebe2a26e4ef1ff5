"""The detector's roll, and the row of a cone's orbit, from planes that two views both see.

A plane through both sources holds a fan of each view, and the fans' weighted sums agree.
For parallel rays, that says that a slice keeps its mass. Each plane meets the detector in a line,
which is level only at the orbit's height.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from .rotation_axis import stays_in_view

FEWEST_ROWS = 16
_APART_DEG, _PAIRS = 80, 24  # the line between two sources must pass beside the sample
_SMOOTHING = 1.5  # rows
_CELLS = 96  # at least, along each line
# Standard errors. It is wide, as smoothed rows, and pairs with a view in common, share noise.
_MARGIN = 6
_CLEARLY = 1.15  # a smaller rise of the errors may come from interpolating the noise


class Estimate(NamedTuple):
    value: float
    margin: float  # by which chance could move it

    def differs_from(self, value: float) -> bool:
        return abs(self.value - value) > self.margin


class Planes(NamedTuple):
    slope: Estimate  # of the axis, in cells for each row
    orbit_row: Estimate
    misfit: float


def view_pairs(angles: np.ndarray) -> np.ndarray:
    """(pairs, 2): the numbers of views that are about a quarter of a turn apart."""
    order = angles.argsort()
    partners = np.searchsorted(angles[order], angles[order] + _APART_DEG)
    firsts = np.flatnonzero(partners < len(angles))
    firsts = firsts[:: max(1, len(firsts) // _PAIRS)]
    pairs = np.stack([order[firsts], order[partners[firsts]]], 1)
    return pairs[np.diff(angles[pairs])[:, 0] < 1.5 * _APART_DEG]


def fit_planes(
    views: np.ndarray, angles: np.ndarray, center: float, reach: float | None
) -> Planes | None:
    """From views (rows, pairs, 2, cells) and angles (pairs, 2), if the sample is in view."""
    rows, pairs, _, cells = views.shape
    if not stays_in_view(views.mean(0).reshape(-1, cells)):
        return None
    stride, reach = max(1, cells // _CELLS), reach or np.inf
    views = ndimage.gaussian_filter(views, (_SMOOTHING, stride / 2), mode="nearest", axes=(0, 3))
    turn = np.radians(np.diff(angles) / 2)[..., None] * np.array([[1], [-1]])
    middle, along = (rows - 1) / 2, np.arange(0, cells, stride) - center
    # Lines near the ends may leave the detector.
    heights = np.arange(rows // 8, rows - rows // 8)[:, None, None, None] - middle
    # One view below the other: interpolating in two dimensions takes a quarter of the time.
    sheet = np.moveaxis(views, 0, 2).reshape(-1, cells)
    tops = rows * np.arange(2 * pairs).reshape(pairs, 2, 1)
    across = np.tan(np.arctan(along / reach) + turn)

    def errors(guess: np.ndarray) -> np.ndarray:
        slope, height = guess[0], heights - guess[1] * rows
        cos, sin = np.array([1, slope]) / np.hypot(1, slope)
        line = heights - height * np.tan(turn) * along / reach
        row, cell = middle + line * cos - along * sin, center + along * cos + line * sin
        places = np.broadcast_arrays(tops + row.clip(0, rows - 1), cell)
        values = ndimage.map_coordinates(sheet, places, float, order=1, mode="nearest")
        rise = 1 + (height / reach / np.cos(turn)) ** 2
        weights = (1 + across**2) / np.sqrt(rise + across**2) / (1 + (along / reach) ** 2)
        differences = np.diff((values * weights).sum(-1))[..., 0]
        return np.diff(differences, axis=0).ravel()  # without the beam's flicker

    steps = np.diag([2 / cells, 0.1])  # of a row or so; finer ones would follow the noise

    def jacobian(guess: np.ndarray) -> np.ndarray:
        return np.transpose(
            [(errors(guess + s) - errors(guess - s)) / (2 * s.sum()) for s in steps]
        )

    fit = optimize.least_squares(errors, np.zeros(2), jacobian, (-0.5, 0.5), ftol=1e-3, max_nfev=8)

    def margin(step: np.ndarray) -> float:
        beside = sum(np.sum(errors(fit.x + side * step) ** 2) for side in (-2, 2)) / 2
        rise = beside - _CLEARLY * np.sum(fit.fun**2)
        return float(_MARGIN * fit.fun.std() * 2 * step.sum() / rise**0.5) if rise > 0 else np.inf

    slope, offset = map(Estimate, fit.x.tolist(), map(margin, steps))
    return Planes(slope, Estimate(middle + offset.value * rows, offset.margin * rows), fit.cost)
