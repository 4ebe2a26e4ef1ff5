"""Rounding a result to a file's integers without losing its light."""

import numpy as np

from ddir_torch.io.header import Header, to_file_type

_TOLERATED_CHANGE = 1e-3  # of the light above the darkest value
_BLOCK = 16  # the side of the squares that each keep their light


def to_pixels(values: np.ndarray, header: Header) -> np.ndarray:
    """(H, W, C) values in the file's type.

    Where most pixels hold a fraction of a count, the nearest integers lose much of the light.
    Then, in each block, just so many of the largest fractions are rounded up that its sum stays.
    """
    pixels = to_file_type(values, header.dtype)
    if header.dtype.kind == "f":
        return pixels
    limits = np.iinfo(header.dtype)
    values = values.clip(float(limits.min), header.full_scale)
    total = values.sum(dtype=np.float64)
    light = total - float(values.min()) * values.size
    if not light or abs(pixels.sum(dtype=np.float64) - total) <= _TOLERATED_CHANGE * light:
        return pixels
    return to_file_type(_by_largest_remainder(values), header.dtype)


def _by_largest_remainder(values: np.ndarray) -> np.ndarray:
    height, width, samples = values.shape
    whole = np.floor(values)
    fractions = np.pad(values - whole, [(0, -height % _BLOCK), (0, -width % _BLOCK), (0, 0)])
    grid = fractions.reshape(len(fractions) // _BLOCK, _BLOCK, -1, _BLOCK, samples)
    grid = grid.transpose(4, 0, 2, 1, 3)
    blocks = grid.reshape(samples, -1, _BLOCK**2)
    # What one block's sum leaves over goes to the next.
    owed = np.diff(np.rint(blocks.sum(-1, dtype=np.float64).cumsum(-1)), prepend=0)
    raised: np.ndarray = np.empty(blocks.shape, bool)
    np.put_along_axis(raised, np.argsort(-blocks), np.arange(_BLOCK**2) < owed[..., None], -1)
    raised = raised.reshape(grid.shape).transpose(1, 3, 2, 4, 0).reshape(fractions.shape)
    return whole + (raised & (fractions > 0))[:height, :width]
