"""Rounding a result to a file's integers without losing its light."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ddir_torch.io.header import Header, to_file_type

_TOLERATED_CHANGE = 1e-3  # of the light above the darkest value
_BLOCK = 16  # the side of the squares that each keep their light
_PIXELS_IN_THE_CACHE = 2**17


def fits_type(pages: Iterable[np.ndarray], header: Header) -> bool:
    """Whether the file's integers hold these values. A trace of negative light may be cut off."""
    lowest, cut_off, light = np.iinfo(header.dtype).min, 0.0, 0.0
    for page in pages:
        if page.max() > header.full_scale + 0.5 or (lowest and page.min() < lowest - 0.5):
            return False
        cut_off -= float(page.sum(where=page < lowest - 0.5, dtype=np.float64))
        light += float(page.sum(dtype=np.float64))
    return not cut_off or cut_off <= _TOLERATED_CHANGE * light


def range_of(header: Header) -> tuple[float, float]:
    """Values beyond it are clipped, and not just rounded."""
    if header.dtype.kind == "f":
        return -(largest := float(np.finfo(header.dtype).max)), largest
    return np.iinfo(header.dtype).min - 0.5, header.full_scale + 0.5


def count_beyond(values: np.ndarray, low: float, high: float) -> int:
    if low <= float(values.min()) and float(values.max()) <= high:
        return 0
    return int(np.count_nonzero((values < np.float64(low)) | (values > np.float64(high))))


def bands_of(page: np.ndarray) -> Iterator[tuple[slice, slice, slice]]:
    """Rows of one channel of an (H, W, C) page, few enough to stay in the cache."""
    rows = _BLOCK * max(1, _PIXELS_IN_THE_CACHE // (_BLOCK * page.shape[1]))
    for channel, start in itertools.product(range(page.shape[2]), range(0, len(page), rows)):
        yield np.s_[start : start + rows, :, channel : channel + 1]


def to_pixels(values: np.ndarray, header: Header) -> np.ndarray:
    """(H, W, C) values in the file's type."""
    if values.dtype == header.dtype:
        return values
    pixels = np.empty(values.shape, header.dtype)
    for band in bands_of(values):
        pixels[band] = _rounded(values[band], header)
    return pixels


def _rounded(values: np.ndarray, header: Header) -> np.ndarray:
    """Where most pixels hold a fraction of a count, the nearest integers lose much of the light.

    Then, in each block, just so many of the largest fractions are rounded up that its sum stays.
    """
    pixels = to_file_type(values, header.dtype)
    if header.dtype.kind == "f" or values.dtype.kind != "f":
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
