"""An even sample of a scene that is too large to calibrate whole."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ddir_torch.tiling.tiles import Window

Reader = Callable[[Window], np.ndarray]  # the (C, ...) light in a window; NaN where it is missing

# By the number of axes: the most pixels along each.
_OVERVIEW = {2: (1024, 1024), 3: (16, 256, 256)}
_SAMPLE = {2: (1024, 1024), 3: (32, 192, 192)}
_BLOCK = {2: 128, 3: 32}  # pixels along a block, unless that makes too few or many of them
_BLOCKS_ACROSS = (2, 4)


class Survey(NamedTuple):
    sample: np.ndarray  # (C, ...) blocks of the scene side by side, with NaN between them
    values: np.ndarray  # flat: the known pixels on a coarse grid over the whole scene


def survey(read: Reader, shape: Sequence[int], largest: Sequence[int], gap: int) -> Survey:
    """The blocks are evenly spaced in the order of brightness, from the darkest to the brightest.

    With a `gap` as wide as the PSF between them, they are a blurred scene with missing samples.
    """
    steps = [math.ceil(n / most) for n, most in zip(shape, _OVERVIEW[len(shape)], strict=True)]
    overview = read(tuple(slice(None, None, step) for step in steps))
    sides = shape if largest == shape else list(map(min, _SAMPLE[len(shape)], largest))
    values = overview[np.isfinite(overview)]
    if not values.size:
        raise ValueError("has nothing but NaN or infinite values")
    # Blocks lie side by side within the planes, along each axis that is not taken whole.
    counts = [1] * len(shape)
    for axis in (-2, -1):
        if sides[axis] < shape[axis]:
            counts[axis] = int(np.clip(sides[axis] // _BLOCK[len(shape)], *_BLOCKS_ACROSS))
            gap = min(gap, sides[axis] // (4 * counts[axis]))
    block = [(side + gap) // n - gap for side, n in zip(sides, counts, strict=True)]

    windows, levels, shares = _windows(shape, block), [], []
    for window in windows:
        coarse = (slice(s.start // n, -(-s.stop // n)) for s, n in zip(window, steps, strict=True))
        known = (part := overview[:, *coarse])[np.isfinite(part)]
        levels.append(known.mean(dtype=float) if known.size else math.inf)
        shares.append(known.size / part.size)
    ranked = [n for n in np.argsort(levels) if shares[n] >= max(shares) / 2]
    picks = np.linspace(len(ranked) - 1, 0, math.prod(counts)).round().astype(int)

    lengths = [n * (side + gap) - gap for n, side in zip(counts, block, strict=True)]
    sample = np.full((len(overview), *lengths), np.nan, overview.dtype)
    for pick, place in zip(picks, _windows(lengths, block, counts), strict=True):
        sample[:, *place] = read(windows[ranked[pick]])
    return Survey(sample, values)


def _windows(
    shape: Sequence[int], sides: Sequence[int], counts: Sequence[int] = ()
) -> list[Window]:
    """Evenly spread from end to end: `counts` along each axis, or as many as cover it."""
    counts = counts or [math.ceil(n / side) for n, side in zip(shape, sides, strict=True)]
    along = [
        [slice(start, start + side) for start in np.linspace(0, n - side, count).astype(int)]
        for n, side, count in zip(shape, sides, counts, strict=True)
    ]
    return list(itertools.product(*along))
