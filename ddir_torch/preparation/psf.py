"""From a measured point spread function to a kernel that keeps brightness and position."""

import numpy as np
from scipy import ndimage

from ddir_torch.preparation import beads, size_of

_SMALLEST_SIDE_WITH_BACKGROUND = 7
_NEGLIGIBLE_LIGHT = 1e-5
_PLANES_BESIDE_THE_FOCUS = 2  # too near it for a widefield PSF's cone to reach the frame
_FEWEST_FOR_NOISE_TEST = 400
_AXIS_NAMES = ("planes", "rows", "columns")


def prepare_psf(measured: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The kernel for a 2-D or 3-D PSF, and a note for each change made to it."""
    measured = np.asarray(measured)
    if measured.ndim not in (2, 3) or measured.size == 0 or measured.dtype.kind not in "uif":
        raise ValueError(
            f"is {measured.dtype} of shape {measured.shape}, not a real 2-D or 3-D array"
        )
    if not np.isfinite(measured).all():
        raise ValueError(f"has {(~np.isfinite(measured)).sum()} values that are NaN or infinite")
    psf, notes, is_stack = measured.astype(np.float64), [], measured.ndim == 3

    if background := _background(psf):
        level, noise = background
        if level - psf.min() > 3 * (psf.max() - level):
            raise ValueError("is a dark spot on a bright ground; invert it")
        psf = (beads.without_noise if is_stack else _without_noise)(psf - level, noise)
        notes.append(f"removed a background of {level:.4g}")
    elif _is_only_noise(psf):
        raise ValueError("has no peak that stands clear of its noise; is it the right file?")
    total = psf.sum()
    if total <= 1e-6 * np.abs(psf).sum():
        raise ValueError(f"sums to {total:.3g} above its background, so it passes no light")
    psf /= total
    is_normalised = abs(total - 1) < 1e-2
    if abs(total - 1) > 1e-5:
        notes.append(f"normalised it from a sum of {total:.6g}")

    # Aberration and the ends of the stack move a whole cone's centroid, but not its focus.
    offset, radius = _offset_and_radius(beads.core(psf) if is_stack else psf)
    is_focused = is_stack and not background and psf[tuple(np.array(psf.shape) // 2)] == psf.max()
    if is_focused:  # a computed stack, whose middle is in doubt only along an axis of even length
        offset *= np.array(psf.shape) % 2 == 0
    if not (background or is_focused) and is_normalised and np.linalg.norm(offset) <= radius:
        # A computed kernel, such as a camera's path: its author chose the origin.
        if np.abs(offset).max() > 0.5:
            notes.append(f"kept its origin, as it sums to 1; its centroid is off by {_in(offset)}")
    elif np.abs(offset).max() > 0.05:
        psf, moved = _centred(psf, offset)
        if moved.any():
            notes.append(f"centred it from {_in(moved)}")
    psf = _trimmed(psf)
    if psf.size < measured.size / 2:
        notes.append(f"cropped it to {size_of(psf.shape)}")
    return psf / psf.sum(), notes


def _in(offset: np.ndarray) -> str:
    names = _AXIS_NAMES[-len(offset) :]
    *others, last = (f"{step:+.2f} {name}" for step, name in zip(offset, names, strict=True))
    return f"{', '.join(others)} and {last}"


def _background(psf: np.ndarray) -> tuple[float, float] | None:
    """The level and noise of the frame, if it is a plateau rather than the kernel's own slope."""
    side = min(psf.shape[-2:])
    if side < _SMALLEST_SIDE_WITH_BACKGROUND:
        return None
    planes = psf
    if psf.ndim == 3:
        focus = beads.focus(np.abs(psf - np.median(psf)))[0]
        planes = psf[
            max(0, focus - _PLANES_BESIDE_THE_FOCUS) : focus + _PLANES_BESIDE_THE_FOCUS + 1
        ]
    outer, inner = _frame(planes, 0), _frame(planes, max(1, side // 10))
    level, noise = outer.mean(), outer.std()
    height = np.abs(psf - level).max()
    rise = abs(inner.mean() - level) - 4 * np.diff(outer).std() / np.sqrt(inner.size)
    is_plateau = rise <= min(0.25 * abs(level), 0.02 * height) and 6 * noise < height
    matters = (abs(level) + noise) * psf.size > 0.005 * abs(psf.sum())
    return (level, noise) if is_plateau and matters and np.ptp(psf) > 0 else None


def _frame(psf: np.ndarray, depth: int) -> np.ndarray:
    """Each plane's pixels at one depth from the edge, in order around it, outliers clipped."""
    box = psf[..., depth : psf.shape[-2] - depth, depth : psf.shape[-1] - depth]
    sides = box[..., 0, :-1], box[..., :-1, -1], box[..., -1, :0:-1], box[..., :0:-1, 0]
    ring = np.concatenate(sides, axis=-1)
    return np.clip(ring, *np.percentile(ring, [2, 98]))


def _is_only_noise(psf: np.ndarray) -> bool:
    """Whether it is a level with noise on it, as a dark frame is: neighbours are unrelated."""
    if min(psf.shape[-2:]) < _SMALLEST_SIDE_WITH_BACKGROUND or psf.size < _FEWEST_FOR_NOISE_TEST:
        return False
    deviation = psf.std()
    # For white noise this is the deviation itself; any structure makes it smaller.
    roughness = min(np.diff(psf, axis=axis).std() for axis in (-2, -1)) / np.sqrt(2)
    return bool(roughness > 0.9 * deviation > 0 and np.ptp(psf) < 12 * deviation < 12 * psf.mean())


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
    positions = np.ix_(*(np.arange(length) - length // 2 for length in psf.shape))
    offset = np.array([(position * psf).sum() for position in positions])
    distances = sum(
        (position - mean) ** 2 for position, mean in zip(positions, offset, strict=True)
    )
    variance = (distances * np.abs(psf)).sum()
    return offset, float(np.sqrt(variance))


def _centred(psf: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel with its centroid at its origin, and how far that was."""
    whole = np.sign(offset) * np.floor(np.abs(offset) + 0.499)
    if psf.ndim == 3:
        # A stack is often sampled coarsely, but its amplitude is smoother than its intensity.
        room = [(int(abs(step)),) * 2 for step in whole]
        amplitude = np.pad(np.sqrt(psf.clip(min=0)), room)
        return ndimage.shift(amplitude, -offset, order=3, mode="nearest") ** 2, offset
    room = [(int(abs(step)) + 2,) * 2 for step in whole]
    padded = np.pad(psf, room)
    exact = ndimage.shift(padded, -offset, order=3)
    # Only a smooth kernel moves by part of a pixel without ringing, which would change it.
    if exact[exact < 0].sum() > -0.005:
        return exact.clip(min=0), offset
    return ndimage.shift(padded, -whole, order=0), whole


def _trimmed(psf: np.ndarray) -> np.ndarray:
    """Drop dark margins, equally on both sides so that the origin stays."""
    for axis in range(psf.ndim):
        light = np.abs(psf).sum(axis=tuple(other for other in range(psf.ndim) if other != axis))
        dark = [np.sum(np.cumsum(side) < _NEGLIGIBLE_LIGHT) for side in (light, light[::-1])]
        margin = int(min(dark))
        psf = psf.take(range(margin, len(light) - margin), axis)
    return psf
