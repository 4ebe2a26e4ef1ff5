"""Where the rotation axis of a parallel-beam scan meets the detector."""

import numpy as np

_WIDEST_GAP_DEG = 6.0  # between a projection and the one taken for its opposite


def find_rotation_axis(sinogram: np.ndarray, angles_deg: np.ndarray) -> float:
    """The axis in cells, as `Radon` takes it, from an (angles, cells) array of line integrals.

    An object that stays in view is followed by its centre of mass. One that is wider than the
    detector is matched with its mirror image, half a turn later.
    """
    sinogram, angles = np.asarray(sinogram, np.float64), np.asarray(angles_deg, np.float64)
    if sinogram.ndim != 2 or angles.shape != sinogram.shape[:1]:
        raise ValueError(f"a sinogram of shape {sinogram.shape} does not fit {angles.size} angles")
    if not np.isfinite(sinogram).all() or np.ptp(sinogram) == 0:
        raise ValueError("the sinogram is blank or not finite, so it shows no rotation axis")
    cells = sinogram.shape[1]
    margin = max(1, cells // 40)
    edges = np.stack([sinogram[:, :margin].mean(axis=1), sinogram[:, -margin:].mean(axis=1)])
    stays_in_view = np.percentile(np.abs(edges), 98) < 0.1 * np.percentile(sinogram, 99.5)
    if stays_in_view:
        left, right = np.median(edges, axis=1)
        center = _from_centre_of_mass(sinogram - np.linspace(left, right, cells), angles)
    else:
        center = _from_opposites(sinogram, angles)
    if not 0 <= center <= cells - 1:
        raise ValueError(
            f"the rotation axis seems to be at {center:.1f}, outside the {cells} cells"
        )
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
    return float(np.linalg.lstsq(mass[:, None] * path, moment)[0][0])


def _opposites(angles: np.ndarray) -> list[tuple[int, int, float]]:
    """Pairs of projections about half a turn apart, with the degrees that they miss it by."""
    pairs = []
    for first, angle in enumerate(angles):
        gaps = (angles - angle) % 360 - 180
        second = int(np.abs(gaps).argmin())
        if first < second and abs(gaps[second]) <= _WIDEST_GAP_DEG:
            pairs.append((first, second, float(gaps[second])))
    return pairs


def _from_opposites(sinogram: np.ndarray, angles: np.ndarray) -> float:
    pairs = sorted(_opposites(angles), key=lambda pair: round(abs(pair[2]), 3))
    if not pairs:
        raise ValueError(
            f"the object is wider than the detector, and no two of the {len(angles)} angles over "
            f"{np.ptp(angles):.4g}° are opposite, so the rotation axis cannot be found"
        )
    closest = [pair for pair in pairs if abs(pair[2]) <= abs(pairs[0][2]) + 1e-3]
    firsts, seconds = [], []
    for first, second, gap in closest:
        # Carry both projections to the middle of the gap, as the object moves across it.
        firsts.append(_turned(sinogram, angles, first, gap / 2))
        seconds.append(_turned(sinogram, angles, second, -gap / 2))
    return _mirror_position(np.array(firsts), np.array(seconds))


def _turned(sinogram: np.ndarray, angles: np.ndarray, index: int, turn: float) -> np.ndarray:
    """A projection extrapolated by `turn` degrees from its nearest neighbour."""
    distances = np.abs(angles - angles[index])
    neighbour = np.where(distances > 0, distances, np.inf).argmin()
    slope = (sinogram[neighbour] - sinogram[index]) / (angles[neighbour] - angles[index])
    return sinogram[index] + turn * slope


def _mirror_position(first: np.ndarray, second: np.ndarray) -> float:
    """The c for which first[x] best equals second[2c − x], where both are on the detector."""
    cells = first.shape[1]
    least_overlap = max(3, cells // 8)
    doubled_centers = np.arange(least_overlap - 1, 2 * cells - least_overlap)
    mismatch = np.ones(len(doubled_centers))
    for index, doubled in enumerate(doubled_centers):
        shared = slice(max(0, doubled - cells + 1), min(cells, doubled + 1))
        a, b = first[:, shared], second[:, shared][:, ::-1]
        if (spread := a.var() + b.var()) > 0:
            mismatch[index] = np.mean((a - b) ** 2) / spread
    best = int(mismatch.argmin())
    if not 0 < best < len(mismatch) - 1 or mismatch[best] > 0.5:
        raise ValueError("no two opposite projections match, so the rotation axis cannot be found")
    before, at, after = mismatch[best - 1 : best + 2]
    return float(doubled_centers[best] + (before - after) / (2 * (before - 2 * at + after))) / 2
