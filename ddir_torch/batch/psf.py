"""From a measured point spread function to a kernel that keeps brightness and position."""

import numpy as np
from scipy import ndimage

_SMALLEST_SIDE_WITH_BACKGROUND = 7
_NEGLIGIBLE_LIGHT = 1e-5


def prepare_psf(measured: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The kernel, and a note for each change made to it."""
    measured = np.asarray(measured)
    if measured.ndim != 2 or measured.size == 0 or measured.dtype.kind not in "uif":
        raise ValueError(f"is {measured.dtype} of shape {measured.shape}, not a real 2-D array")
    if not np.isfinite(measured).all():
        raise ValueError(f"has {(~np.isfinite(measured)).sum()} values that are NaN or infinite")
    psf, notes = measured.astype(np.float64), []

    if background := _background(psf):
        level, noise = background
        if level - psf.min() > 3 * (psf.max() - level):
            raise ValueError("is a dark spot on a bright ground; invert it")
        psf = _without_noise(psf - level, noise)
        notes.append(f"removed a background of {level:.4g}")
    total = psf.sum()
    if total <= 1e-6 * np.abs(psf).sum():
        raise ValueError(f"sums to {total:.3g} above its background, so it passes no light")
    psf /= total
    is_normalised = abs(total - 1) < 1e-2
    if abs(total - 1) > 1e-5:
        notes.append(f"normalised it from a sum of {total:.6g}")

    offset, radius = _offset_and_radius(psf)
    shown = f"{offset[0]:+.2f} rows and {offset[1]:+.2f} columns"
    if is_normalised and not background and np.hypot(*offset) <= radius:
        # A computed kernel, such as a camera's path: its author chose the origin.
        if np.abs(offset).max() > 0.5:
            notes.append(f"kept its origin, as it sums to 1; its centroid is off by {shown}")
    elif np.abs(offset).max() > 0.05:
        psf, moved = _centred(psf, offset)
        if moved.any():
            notes.append(f"centred it from {moved[0]:+.2f} rows and {moved[1]:+.2f} columns")
    psf = _trimmed(psf)
    if psf.size < measured.size / 2:
        notes.append(f"cropped it to {psf.shape[0]}×{psf.shape[1]}")
    return psf / psf.sum(), notes


def _background(psf: np.ndarray) -> tuple[float, float] | None:
    """The level and noise of the frame, if it is a plateau rather than the kernel's own slope."""
    if min(psf.shape) < _SMALLEST_SIDE_WITH_BACKGROUND:
        return None
    outer, inner = _frame(psf, 0), _frame(psf, max(1, min(psf.shape) // 10))
    level, noise = outer.mean(), outer.std()
    height = np.abs(psf - level).max()
    rise = abs(inner.mean() - level) - 4 * np.diff(outer).std() / np.sqrt(len(inner))
    is_plateau = rise <= min(0.25 * abs(level), 0.02 * height) and 6 * noise < height
    matters = (abs(level) + noise) * psf.size > 0.005 * abs(psf.sum())
    return (level, noise) if is_plateau and matters and np.ptp(psf) > 0 else None


def _frame(psf: np.ndarray, depth: int) -> np.ndarray:
    """The pixels at one depth from the edge, in order around it, with outliers clipped."""
    box = psf[depth : psf.shape[0] - depth, depth : psf.shape[1] - depth]
    ring = np.concatenate([box[0, :-1], box[:-1, -1], box[-1, :0:-1], box[:0:-1, 0]])
    return np.clip(ring, *np.percentile(ring, [2, 98]))


def _without_noise(psf: np.ndarray, noise: float) -> np.ndarray:
    """Keep the patches of light that stand clear of the noise, with a rim around them."""
    smooth = ndimage.uniform_filter(psf, 3)
    # The mean of 9 pixels has a third of the noise, so this is a 3σ test.
    labels, count = ndimage.label(smooth > noise + 1e-9 * psf.max(), np.ones((3, 3)))
    if count == 0:
        return np.zeros_like(psf)
    light = ndimage.sum_labels(psf, labels, range(1, count + 1))
    bright = np.isin(labels, 1 + np.flatnonzero(light >= 0.05 * light.max()))
    return np.where(ndimage.binary_dilation(bright), psf.clip(min=0), 0)


def _offset_and_radius(psf: np.ndarray) -> tuple[np.ndarray, float]:
    """The centroid's offset from the kernel's origin, and the RMS spread around it."""
    positions = np.indices(psf.shape) - (np.array(psf.shape) // 2)[:, None, None]
    offset = (positions * psf).sum(axis=(1, 2))
    variance = ((positions - offset[:, None, None]) ** 2 * np.abs(psf)).sum()
    return offset, float(np.sqrt(variance))


def _centred(psf: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel with its centroid at its origin, and how far that was."""
    whole = np.sign(offset) * np.floor(np.abs(offset) + 0.499)
    room = [(int(abs(step)) + 2,) * 2 for step in whole]
    padded = np.pad(psf, room)
    exact = ndimage.shift(padded, -offset, order=3)
    # Only a smooth kernel moves by part of a pixel without ringing, which would change it.
    if exact[exact < 0].sum() > -0.005:
        return exact.clip(min=0), offset
    return ndimage.shift(padded, -whole, order=0), whole


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Drop dark margins, equally on both sides so that the origin stays."""
    for axis in (0, 1):
        light = np.abs(psf).sum(axis=1 - axis)
        dark = [np.sum(np.cumsum(side) < _NEGLIGIBLE_LIGHT) for side in (light, light[::-1])]
        margin = int(min(dark))
        psf = psf.take(range(margin, len(light) - margin), axis)
    return psf
