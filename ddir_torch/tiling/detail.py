"""The part of a large stack that says most about its blur."""

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ddir_torch.estimation.psf.aberration import SMALLEST
from ddir_torch.tiling.tiles import Window

_PART = 40, 96, 96  # the largest that is used


def most_detailed_part(depth: int, read: Callable[[Window], np.ndarray]) -> np.ndarray | None:
    """On a scale of 1. None if it is too small, or has gaps or clipped samples."""
    step = math.ceil(depth / 5)
    some = np.nan_to_num(read((slice(step // 2, None, step),)).astype(np.float32), False, 0, 0, 0)
    shape = depth, *some.shape[1:]
    if min(np.subtract(shape, SMALLEST)) < 0 or not (peak := np.abs(some).max()):
        return None
    some = ndimage.uniform_filter(some / peak, (1, 3, 3))[:, ::3, ::3]
    detail = np.abs(ndimage.laplace(some, axes=(1, 2)))
    detail = ndimage.uniform_filter(detail, (1, _PART[1] // 3, _PART[2] // 3), mode="constant")
    centre = np.multiply(np.unravel_index(detail.argmax(), detail.shape), (step, 3, 3))
    sides = np.minimum(_PART, shape)
    starts = np.clip(centre - sides // 2, 0, shape - sides)
    data = read(tuple(map(slice, starts.tolist(), (starts + sides).tolist()))).astype(float)
    # A dim stack piles up at 0 too, but never in a whole 5×5×3 block, as a fill value does.
    is_level = ndimage.maximum_filter(data, (3, 5, 5)) == ndimage.minimum_filter(data, (3, 5, 5))
    if not np.isfinite(data).all() or is_level.any():
        return None
    return ((data - data.min()) / np.ptp(data)).astype(np.float32)
