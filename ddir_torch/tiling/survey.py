"""An even sample of a scene that is too large to calibrate whole."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ddir_torch.estimation.gaps import FILL, FillValues
from ddir_torch.fidelity.measurement import Measurement
from ddir_torch.operators.blur import Blur
from ddir_torch.operators.mask import filled_in
from ddir_torch.operators.selection import Selection
from ddir_torch.tiling.tiles import Window

Reader = Callable[[Window], np.ndarray]  # the (C, ...) light in a window; NaN where it is missing

# By the number of axes: the most pixels along each.
_OVERVIEW = {2: (1024, 1024), 3: (16, 256, 256)}
_SAMPLE = {2: (1024, 1024), 3: (32, 192, 192)}
_BLOCK = {2: 128, 3: 32}  # pixels along a block, unless that makes too few or many of them
_BLOCKS_ACROSS = (2, 4)


class Survey(NamedTuple):
    sample: np.ndarray  # (C, ...) blocks of the scene side by side, with NaN between them
    overview: np.ndarray  # (C, ...) a coarse grid over the whole scene; NaN where it is unknown
    fills: list[float]  # what a program wrote where nothing was measured


def survey(
    read: Reader, shape: Sequence[int], largest: Sequence[int] | None, gap: int
) -> Survey | None:
    """The blocks are evenly spaced in the order of brightness, from the darkest to the brightest.

    With a `gap` as wide as the PSF between them, they are a blurred scene with missing samples.
    There is no survey of a scene without a finite value.
    """
    steps = [math.ceil(n / most) for n, most in zip(shape, _OVERVIEW[len(shape)], strict=True)]
    overview = read(tuple(slice(None, None, step) for step in steps))
    sides = shape if largest is None else list(map(min, _SAMPLE[len(shape)], largest))
    if not np.isfinite(overview).any():
        return None
    is_fill = _is_fill(overview)
    fills, overview = np.unique(overview[is_fill]).tolist(), np.where(is_fill, np.nan, overview)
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
    return Survey(sample, overview, fills)


def _is_fill(light: np.ndarray) -> np.ndarray:
    data = torch.from_numpy(light[None])
    ndim, is_known = light.ndim - 1, data.isfinite()
    measurement = Measurement(filled_in(data, is_known), is_known.to(data.dtype))
    no_blur = Blur(data.new_ones([1] * ndim), ndim=ndim).bind(data, Selection.all_of(data, ndim))
    faults = FillValues().calibrate(no_blur, measurement, data)[1].faults
    return faults[FILL][0].numpy() if FILL in faults else np.zeros(light.shape, bool)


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
