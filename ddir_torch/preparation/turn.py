"""The angles of a scan that states none: half a turn or a full one, with or without its end."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .rotation_axis import (
    find_rotation_axis,
    match_over_full_turn,
    mirror_position,
    stays_in_view,
    without_spikes,
)

_FEWEST_VIEWS = 8  # with fewer, no two projections look alike
_COARSE_CELLS = 128  # the resolution at which projections are compared
_SEAM_SHARE = 1 / 18  # of the scan: the two ends may differ as projections this far apart do
_BEAM_UNEVENNESS = 0.005  # of the sinogram's range, by which a mirror image may differ as well
_GOOD_MATCH = 0.3  # 0 is perfect, and 1 is chance
_LEAST_WOBBLE = 0.001  # of the detector: the centre of mass of a measured scan strays by less
_CLEARLY = 3  # the factor by which one match must beat another
_CLEARER_WAY = 1.3  # the same, for the two ways of turning
_WINDOWS = (3, 6, 12, 24)  # views on each side of the seam
_SURE = 6  # the logarithm of the odds; below it, the end is left out, as most scans do


class Turn(NamedTuple):
    angles: np.ndarray
    is_end_sure: bool = True  # whether the data shows if the last view repeats the first


def find_turn(sinogram: np.ndarray, reach: float | None = None) -> Turn:
    """Evenly spaced degrees for line integrals (angles, cells), or a ValueError.

    A full turn ends where it began, and its second half mirrors its first. Half a turn ends with
    the mirror image of its beginning. `reach` is a fan's length, in cells.
    """
    count, cells = sinogram.shape
    half, full = (np.linspace(0, stop, count, endpoint=False) for stop in (180, 360))
    if count < _FEWEST_VIEWS or cells < _FEWEST_VIEWS or not np.ptp(sinogram):
        return Turn(full if reach else half)
    views = ndimage.gaussian_filter1d(without_spikes(sinogram), max(1, cells / _COARSE_CELLS / 2))
    lag = max(2, round(count * _SEAM_SHARE))
    allowed = np.percentile(_difference(views[lag:], views[:-lag]), 90)
    allowed += (_BEAM_UNEVENNESS * np.ptp(views)) ** 2

    center, _ = mirror_position(views[:1], views[-1:], max(3, cells // 4))
    places = 2 * center - np.arange(cells)
    shared = (places >= 0) & (places <= cells - 1)
    end = np.interp(places[shared], np.arange(cells), views[-1])
    mirrored_seam = np.inf if reach else _difference(views[0, shared], end)
    seam = _difference(views[0], views[-1])
    # A round sample's two ends look alike either way.
    if seam <= allowed and not (shared.mean() > 0.7 and _CLEARLY * mirrored_seam < seam):
        turn = _with_or_without_end(360, sinogram, sinogram)
        if reach or _mirrors_itself(views, turn.angles):
            return turn
    if mirrored_seam <= allowed and not _turns_further(sinogram):
        last = sinogram[-max(_WINDOWS) :]
        mirrored = np.array([np.interp(places[shared], np.arange(cells), view) for view in last])
        return _with_or_without_end(180, mirrored, sinogram[:, shared])
    raise ValueError(
        f"its {count} projections make {'no' if reach else 'neither half a turn nor a'} full turn"
    )


def turns_backwards(sinogram: np.ndarray, angles: np.ndarray, reach: float) -> bool:
    """Whether a fan's rays match their opposites clearly better with its angles negated.

    A parallel beam's slice would only be mirrored by that; a fan beam's is blurred.
    """
    factor = max(1, sinogram.shape[1] // _COARSE_CELLS)
    views = without_spikes(sinogram)[:, : sinogram.shape[1] // factor * factor]
    views = views.reshape(len(views), -1, factor).mean(2)
    given, negated = (_opposite_mismatch(views, sign * angles, reach / factor) for sign in (1, -1))
    return negated < min(given / _CLEARER_WAY, _GOOD_MATCH)


def _opposite_mismatch(views: np.ndarray, angles: np.ndarray, reach: float) -> float:
    """Of the lines that a fan measures twice. A short scan has some too."""
    try:
        center = find_rotation_axis(views, angles, reach)
    except ValueError:
        return 1.0
    angles, first = np.unique(angles % 360, return_index=True)
    views, cells = ndimage.gaussian_filter1d(views[first], 1), np.arange(views.shape[1])
    opposite = (angles[:, None] + 180 - 2 * np.degrees(np.arctan((cells - center) / reach))) % 360
    around = np.r_[angles[-1] - 360, angles, angles[0] + 360]
    place = np.interp(opposite, around, np.arange(len(around)))
    steps = np.diff(around)
    is_seen = steps[place.astype(int)] < 2.5 * np.median(steps)
    is_seen &= (2 * center >= cells) & (2 * center - cells <= cells[-1])
    if is_seen.sum() < len(cells):
        return 1.0
    if (np.abs(steps - np.median(steps)) < np.median(steps)).all():
        views = views - views.mean(0)  # over a full turn, stripes then have no say
    moving = np.pad(views, ((1, 1), (0, 0)), "wrap")
    places = np.broadcast_arrays(place, 2 * center - cells)
    here, there = moving[1:-1][is_seen], ndimage.map_coordinates(moving, places, order=1)[is_seen]
    return float(np.var(here - there) / (2 * np.var(views - views.mean(0)) + 1e-300))


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Apart from a constant, which a drifting beam adds."""
    return np.asarray(np.var(first - second, axis=-1))


def _turns_further(sinogram: np.ndarray) -> bool:
    """Whether the centre of mass follows a sinusoid over far more than half a turn."""
    count, cells = sinogram.shape
    mass = sinogram.sum(1)
    if not stays_in_view(sinogram) or mass.min() <= 0:
        return False
    path = sinogram @ np.arange(cells) / mass

    def wobble(arc: float) -> float:
        theta = np.radians(np.linspace(0, arc, count))
        model = np.stack([np.ones(count), np.cos(theta), np.sin(theta)], 1)
        return float(np.std(path - model @ np.linalg.lstsq(model, path)[0]))

    least = min(map(wobble, range(210, 361, 10)))
    return wobble(180) > max(2 * least, _LEAST_WOBBLE * cells)


def _mirrors_itself(views: np.ndarray, angles: np.ndarray) -> bool:
    count = len(views)
    # Finer steps, so that each projection has an opposite, however few they are.
    turn = np.linspace(0, 360, 2 * min(count, 180), endpoint=False)
    smooth = ndimage.gaussian_filter1d(views, count / 360, axis=0, mode="wrap")
    even = np.transpose([np.interp(turn, angles, cell, period=360) for cell in smooth.T])
    _, mirrored = match_over_full_turn(even, turn)
    if mirrored > _GOOD_MATCH:
        return False
    first, second = np.split(even - even.mean(0), 2)
    if np.sum((first - second) ** 2) > 2 * mirrored * np.sum(first**2 + second**2) + 1e-12:
        return True
    # The scan repeats itself: a square does so in half a turn, an oblong in a full one. Only the
    # oblong's shadow changes its second moment, twice in the turn.
    places, mass = np.arange(even.shape[1]), even.sum(1)
    moment = even @ places**2 / mass - (even @ places / mass) ** 2
    mean, once, twice = np.abs(np.fft.rfft(moment))[:3]
    return bool(twice > 3 * once + 0.005 * mean)


def _with_or_without_end(stop: int, end: np.ndarray, start: np.ndarray) -> Turn:
    """`start` is all the views, and `end` the last ones, mirrored if the scan is half a turn."""
    count, cells = start.shape
    motion = cells / 2 * math.radians(stop / count)  # at the rim, in cells for each view
    gap, error = min(
        (_gap(end[-n:], start[:n], max(1, n * motion / 4)) for n in _WINDOWS if 2 * n <= count),
        key=lambda found: found[1],
    )
    log_odds = (0.5 - gap) / error**2
    has_end = bool(log_odds > _SURE)
    return Turn(np.linspace(0, stop, count, endpoint=has_end), bool(abs(log_odds) > _SURE))


def _gap(end: np.ndarray, start: np.ndarray, smoothing: float) -> tuple[float, float]:
    """The steps from the last view to the first, 0 or 1, and that estimate's standard error.

    A smooth curve through each cell's values leaves a jump, which is regressed on its slope. A
    shift across the detector is left out, as the axis may be off, and so is the beam's flicker.
    """
    views = ndimage.gaussian_filter1d(np.concatenate([end, start]), smoothing)
    times = np.r_[np.arange(1 - len(end), 1) - 0.25, np.arange(len(start)) + 0.25]
    curve = np.vander(times, 3, increasing=True)
    slope = np.linalg.lstsq(curve, views)[0][1]
    jump = np.linalg.lstsq(np.c_[curve, times > 0], views)[0][-1]
    ignored = np.stack([np.gradient(views.mean(0)), np.ones(len(jump))], 1)
    slope, jump = (x - ignored @ np.linalg.lstsq(ignored, x)[0] for x in (slope, jump))
    if not (energy := slope @ slope):
        return 1.0, math.inf
    excess = jump @ slope / energy
    alike = 2 * math.sqrt(math.pi) * smoothing  # the cells that share their noise
    variance = np.var(jump - excess * slope) * alike / energy
    return 0.5 + excess, math.sqrt(variance + 1e-4)
