"""The angles of a scan that states none: half a turn or a full one, with or without its end."""

import numpy as np
from scipy import ndimage

from .rotation_axis import (
    as_parallel,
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


def find_angles(sinogram: np.ndarray, reach: float | None = None) -> np.ndarray:
    """Evenly spaced degrees for line integrals (angles, cells), or a ValueError.

    A full turn ends where it began, and its second half mirrors its first. Half a turn ends with
    the mirror image of its beginning. `reach` is a fan's length, in cells.
    """
    count, cells = sinogram.shape
    half, full = (np.linspace(0, stop, count, endpoint=False) for stop in (180, 360))
    if count < _FEWEST_VIEWS or cells < _FEWEST_VIEWS or not np.ptp(sinogram):
        return full if reach else half
    views = ndimage.gaussian_filter1d(without_spikes(sinogram), max(1, cells / _COARSE_CELLS / 2))
    lag = max(2, round(count * _SEAM_SHARE))
    allowed = np.percentile(_difference(views[lag:], views[:-lag]), 90)
    allowed += (_BEAM_UNEVENNESS * np.ptp(views)) ** 2

    center, _ = mirror_position(views[:1], views[-1:], max(3, cells // 4))
    places = 2 * center - np.arange(cells)
    shared = (places >= 0) & (places <= cells - 1)
    end = np.array([np.interp(places[shared], np.arange(cells), view) for view in views[-3:]])
    mirrored_seam = np.inf if reach else _difference(views[0, shared], end[-1])
    seam = _difference(views[0], views[-1])
    # A round sample's two ends look alike either way.
    if seam <= allowed and not (shared.mean() > 0.7 and _CLEARLY * mirrored_seam < seam):
        angles = np.linspace(0, 360, count) if _repeats_start(views[-3:], views[:3]) else full
        if reach or _mirrors_itself(views, angles):
            return angles
    if mirrored_seam <= allowed and not _turns_further(sinogram):
        return np.linspace(0, 180, count) if _repeats_start(end, views[:3, shared]) else half
    raise ValueError(
        f"its {count} projections make {'no' if reach else 'neither half a turn nor a'} full turn"
    )


def turns_backwards(sinogram: np.ndarray, angles: np.ndarray, reach: float) -> bool:
    """Whether a fan beam's full turn fits far better with its angles negated.

    A parallel beam's slice would only be mirrored by that; a fan beam's is blurred.
    """
    views, mismatches = without_spikes(sinogram), []
    for sign in (1, -1):
        center = (views.shape[1] - 1) / 2
        for _ in range(2):
            center, mismatch = match_over_full_turn(
                *as_parallel(views, sign * angles, center, reach)
            )
        mismatches.append(mismatch)
    return mismatches[1] < min(mismatches[0] / 1.5, _GOOD_MATCH)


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


def _repeats_start(end: np.ndarray, start: np.ndarray) -> bool:
    """Whether the last of three projections is the first of the next three, not a step before it.

    The jump between them is regressed on a step. The outer two stand in for that step, as their
    noise is their own, and a shift across the detector is left out, as the axis may be off.
    """
    jump, step = start[0] - end[2], (start[1] - start[0] + end[2] - end[1]) / 2
    ignored = np.stack([np.gradient(start.mean(0) + end.mean(0)), np.ones(len(jump))], 1)
    motion = start[2] - end[0]
    motion = motion - ignored @ np.linalg.lstsq(ignored, motion)[0]
    moved = step @ motion
    is_clear = moved > 0.5 * np.linalg.norm(step - step.mean()) * np.linalg.norm(motion)
    return bool(is_clear and abs(jump @ motion) < 0.4 * moved)
