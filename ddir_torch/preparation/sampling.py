"""Putting a kernel on the data's grid. Its origin stays at `size // 2` throughout."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator


def resampled(psf: np.ndarray, steps: Sequence[float]) -> np.ndarray:
    """The kernel as recorded with voxels `steps` times as long along each axis.

    A camera's pixel sums the light on it, but a plane of a stack is a sample along z.
    """
    for axis, step in enumerate(steps):
        length = psf.shape[axis]
        if step == 1 or length == 1:
            continue
        old = np.arange(length) - length // 2
        reach = math.floor((length // 2) / step + 0.5)
        new = step * np.arange(-reach, reach + 1)
        if axis < psf.ndim - 2:
            psf = np.nan_to_num(CubicSpline(old, psf, axis, extrapolate=False)(new)).clip(min=0)
        else:
            edges = np.append(old - 0.5, old[-1] + 0.5)
            before = PchipInterpolator(edges, np.insert(psf.cumsum(axis), 0, 0, axis), axis)
            cuts = np.append(new - step / 2, new[-1] + step / 2).clip(edges[0], edges[-1])
            psf = np.diff(before(cuts), axis=axis)
    return psf / psf.sum()


def resized(psf: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The kernel cropped, or padded with zeros, to `shape`, with a sum of 1."""
    result = np.zeros(shape)
    source, target = [], []
    for old, new in zip(psf.shape, shape, strict=True):
        below, above = min(old // 2, new // 2), min(old - old // 2, new - new // 2)
        source.append(slice(old // 2 - below, old // 2 + above))
        target.append(slice(new // 2 - below, new // 2 + above))
    result[tuple(target)] = psf[tuple(source)]
    return result / result.sum()
