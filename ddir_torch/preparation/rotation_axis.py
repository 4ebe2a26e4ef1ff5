"""Where the rotation axis of a scan meets the detector."""

import numpy as np
import torch
from scipy import fft, ndimage

from ..estimation.detector.neighbours import running_median
from ..estimation.detector.stripes import FEWEST_CELLS, FEWEST_VIEWS, find_stripes

_WIDEST_GAP_DEG = 6.0  # between a projection and the one taken for its opposite
_WORST_MATCH = 0.5  # 0 is a perfect match, and 1 is chance
_LIMITED_ANGLE_DEG = 100  # below this, a moved axis looks much like a moved object
_REBINNINGS = 3
_FEWEST_MATCHED = 16  # rays; fewer would match by chance


def find_rotation_axis(
    sinogram: np.ndarray, angles_deg: np.ndarray, reach: float | None = None
) -> float:
    """The axis in cells, as `Radon` takes it, from an (angles, cells) array of line integrals.

    Over a full turn, each projection is matched with its mirror image, half a turn later. Over
    less, an object that stays in view is followed by its centre of mass, and a wider one is matched
    between the scan's two ends. `reach` is a fan's distance from source to detector, in cells.
    """
    sinogram, angles = np.asarray(sinogram, np.float64), np.asarray(angles_deg, np.float64)
    if sinogram.ndim != 2 or angles.shape != sinogram.shape[:1]:
        raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit {angles.size} angles")
    if not np.isfinite(sinogram).all() or np.ptp(sinogram) == 0:
        raise ValueError("the sinogram is blank or not finite, so it shows no rotation axis")
    cells = sinogram.shape[1]
    sinogram = _without_stripes(_without_bad_cells(sinogram))
    if reach is None:
        center = _parallel_axis(sinogram, angles)
    else:
        center = (cells - 1) / 2
        for _ in range(_REBINNINGS):
            center = _parallel_axis(*as_parallel(sinogram, angles, center, reach))
    if not 0 <= center <= cells - 1:
        raise ValueError(
            f"the rotation axis seems to be at {center:.1f}, outside the {cells} cells"
        )
    return center


def without_spikes(sinogram: np.ndarray) -> np.ndarray:
    """A median across cells takes out zingers and narrow stripes, and moves no edge."""
    width = 5 if sinogram.shape[-1] >= 100 else 3
    return running_median(
        torch.from_numpy(np.require(sinogram, np.float64, ["C", "W"])), width
    ).numpy()


def edges_of(sinogram: np.ndarray) -> np.ndarray:
    """The level at each end of the detector, as (2, angles)."""
    margin = max(1, sinogram.shape[1] // 40)
    return np.stack([np.median(sinogram[:, :margin], 1), np.median(sinogram[:, -margin:], 1)])


def stays_in_view(sinogram: np.ndarray) -> bool:
    edges = ndimage.uniform_filter1d(edges_of(sinogram), max(1, len(sinogram) // 36))
    return bool(np.percentile(np.abs(edges), 98) < 0.1 * np.percentile(sinogram, 99.5))


def as_parallel(
    sinogram: np.ndarray, angles: np.ndarray, center: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The parallel projections that a fan's rays make up in full, and their angles."""
    angles, first = np.unique(angles % 360, return_index=True)
    gaps = np.diff(angles, prepend=angles[-1] - 360)
    start, is_closed = int(gaps.argmax()), gaps.max() < 2.5 * np.sort(gaps)[-2]
    sinogram, angles = sinogram[np.roll(first, -start)], (np.roll(angles, -start) - angles[start])
    angles %= 360
    cells = np.arange(sinogram.shape[1])
    tilts = np.degrees(np.arctan((cells - center) / reach))
    wanted, period = angles, 360 if is_closed else None
    if not is_closed:
        wanted = np.linspace(-tilts[0], angles[-1] - tilts[-1], len(angles))
        if wanted[-1] <= wanted[0]:
            raise ValueError(f"{angles[-1]:.4g}° is less than the fan, and shows no rotation axis")
    columns = [
        np.interp(wanted + tilt, angles, column, period=period)
        for tilt, column in zip(tilts, sinogram.T, strict=True)
    ]
    offsets = center + reach * np.sin(np.radians(tilts))
    return np.array([np.interp(cells, offsets, row) for row in np.transpose(columns)]), wanted


def mirror_position(
    first: np.ndarray, second: np.ndarray, least_overlap: int
) -> tuple[float, float]:
    """The c for which first[:, x] best equals second[:, 2c − x], and the mismatch that is left."""
    count, cells = first.shape

    def shared(values: np.ndarray) -> np.ndarray:
        """For each 2c, the sum over the cells whose mirror image is on the detector."""
        return np.convolve(values.sum(0), np.ones(cells))

    energy = shared(first**2 + second**2)
    spread = energy - shared(first + second) ** 2 / (2 * count * shared(np.ones((1, cells))))
    spectrum = (fft.rfft(first, 2 * cells) * fft.rfft(second, 2 * cells)).sum(0)
    error = energy - 2 * fft.irfft(spectrum)[:-1]
    blank = 1e-9 * energy.max() + 1e-300  # so that empty air does not match itself
    mismatch = ((error + blank) / (spread + blank))[least_overlap - 1 : 2 * cells - least_overlap]
    best = int(mismatch.argmin()) if len(mismatch) else 0
    if not 0 < best < len(mismatch) - 1:
        return (cells - 1) / 2, 1.0
    before, at, after = mismatch[best - 1 : best + 2]
    doubled = best + least_overlap - 1 + (before - after) / (2 * (before - 2 * at + after))
    return float(doubled) / 2, float(at)


def match_over_full_turn(sinogram: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    """`mirror_position` of what moves: stripes and the beam's own profile then have no say."""
    first, second = opposite_projections(sinogram, angles)
    cells = sinogram.shape[1]
    if len(first) < max(2, len(angles) / 3):
        return (cells - 1) / 2, 1.0
    still = (first + second).mean(0) / 2
    first, second = ndimage.gaussian_filter1d([first - still, second - still], 1)
    return mirror_position(first, second, max(6, cells // 40))


def _without_bad_cells(sinogram: np.ndarray) -> np.ndarray:
    """The other cells stay as they are: a median would shift the centre of a thin wall's mass."""
    smooth = without_spikes(sinogram)
    straying = np.abs(sinogram - smooth).mean(0)
    usual = ndimage.median_filter(straying, 9, mode="mirror") + 0.005 * np.ptp(smooth)
    return np.where(straying > 4 * usual, smooth, sinogram)


def _without_stripes(sinogram: np.ndarray) -> np.ndarray:
    """They would pull the centre of mass of every view the same way."""
    if len(sinogram) < FEWEST_VIEWS or sinogram.shape[1] < FEWEST_CELLS:
        return sinogram
    stripes = find_stripes(torch.from_numpy(sinogram), None, torch.tensor(np.ptp(sinogram)))
    # An end cell's offset cannot be told from a slope, yet it would pass for the air's level.
    return np.pad((sinogram - stripes.offsets.numpy())[:, 1:-1], ((0, 0), (1, 1)), "edge")


def _parallel_axis(sinogram: np.ndarray, angles: np.ndarray) -> float:
    cells = sinogram.shape[1]
    smooth = without_spikes(sinogram)
    center, mismatch = match_over_full_turn(smooth, angles)
    if mismatch < _WORST_MATCH / 2:
        return center
    if stays_in_view(sinogram):
        left, right = np.median(edges_of(sinogram), axis=1)
        return _from_centre_of_mass(sinogram - np.linspace(left, right, cells), angles)
    if mismatch < _WORST_MATCH:
        return center
    first, second = opposite_projections(smooth, angles)
    if not len(first):
        raise ValueError(
            f"the object is wider than the detector, and no two of the {len(angles)} angles over "
            f"{np.ptp(angles):.4g}° are opposite, so the rotation axis cannot be found"
        )
    center, mismatch = mirror_position(
        first, second, max(_FEWEST_MATCHED // len(first), cells // 8, 3)
    )
    if mismatch > _WORST_MATCH:
        raise ValueError("no two opposite projections match, so the rotation axis cannot be found")
    return center


def _from_centre_of_mass(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """Fit c + a·cos θ + b·sin θ. Written for the moments, a blank projection has no say."""
    mass, moment = sinogram.sum(axis=1), sinogram @ np.arange(sinogram.shape[1])
    theta = np.radians(angles)
    path = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], axis=1)
    if len(angles) < 3 or np.linalg.cond(path) > 300:
        raise ValueError(
            f"{len(angles)} angles over {np.ptp(angles):.4g}° are too few or too close to show the "
            "rotation axis (if they are radians, convert them to degrees)"
        )
    model = mass[:, None] * path
    center = float(np.linalg.lstsq(model, moment)[0][0])
    if np.ptp(angles) < _LIMITED_ANGLE_DEG:
        # Beam hardening bends the path by a little, and the fit magnifies that.
        middle, bend = (sinogram.shape[1] - 1) / 2, np.linalg.lstsq(path[:, 1:], path[:, 0])[1]
        if abs(center - middle) * np.sqrt(bend.sum() / len(angles)) < 2.5e-4 * sinogram.shape[1]:
            return middle
    return center


def opposite_projections(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """(2, pairs, cells): those nearest to half a turn apart, carried to exactly that."""
    pairs = []
    for first, angle in enumerate(angles):
        gaps = (angles - angle) % 360 - 180
        second = int(np.abs(gaps).argmin())
        if first < second and abs(gaps[second]) <= _WIDEST_GAP_DEG:
            pairs.append((first, second, float(gaps[second])))
    step = np.median(np.diff(np.sort(angles)))
    widest = min((abs(gap) for *_, gap in pairs), default=0) + step / 2
    carried = [
        (_turned(sinogram, angles, first, gap / 2), _turned(sinogram, angles, second, -gap / 2))
        for first, second, gap in pairs
        if abs(gap) <= widest
    ]
    return np.reshape(carried, (-1, 2, sinogram.shape[1])).swapaxes(0, 1)


def _turned(sinogram: np.ndarray, angles: np.ndarray, index: int, turn: float) -> np.ndarray:
    """A projection extrapolated by `turn` degrees from its nearest neighbour."""
    distances = np.abs(angles - angles[index])
    neighbour = np.where(distances > abs(turn) / 2, distances, np.inf).argmin()
    slope = (sinogram[neighbour] - sinogram[index]) / (angles[neighbour] - angles[index])
    return sinogram[index] + turn * slope
