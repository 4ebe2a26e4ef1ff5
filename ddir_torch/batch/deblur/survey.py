"""A small part of a large scene that can stand for all of it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ddir_torch.batch.deblur.scene import Scene
from ddir_torch.tiling.tiles import Window

# By the number of axes: the most pixels along each.
_OVERVIEW = {2: (1024, 1024), 3: (16, 256, 256)}
_SAMPLE = {2: (512, 512), 3: (32, 192, 192)}
_DARK_SHARE, _FADE_SHARE = 1 / 4, 1 / 16  # of the sample's width


class Survey(NamedTuple):
    sample: np.ndarray  # (C, ...) light
    mean: float  # of the whole scene's
    variance: float


def survey(scene: Scene, largest: Sequence[int]) -> Survey:
    """The sample is the part with the widest range of light, which says most about the noise.

    If the scene is darker elsewhere, the sample fades into a strip of that, since a background
    that is read too high would cut off all that lies below it.
    """
    shape = scene.shape
    steps = [math.ceil(n / most) for n, most in zip(shape, _OVERVIEW[len(shape)], strict=True)]

    def light(window: Window) -> np.ndarray:
        return scene.encoding.light(scene.read(window), scene.unit)

    overview = light(tuple(slice(None, None, step) for step in steps))

    def seen(window: Window) -> np.ndarray:
        coarse = (slice(s.start // n, -(-s.stop // n)) for s, n in zip(window, steps, strict=True))
        part = overview[:, *coarse]
        return part[np.isfinite(part)]

    def richness(window: Window) -> float:
        return float(np.abs(part - part.mean()).sum()) if (part := seen(window)).size else 0

    def level(window: Window) -> float:
        return float(part.mean()) if (part := seen(window)).size else math.inf

    sides = list(map(min, _SAMPLE[len(shape)], largest))
    richest = max(_windows(shape, sides), key=richness)
    sample = light(richest)
    if not (values := seen(tuple(slice(0, n) for n in shape))).size:
        return Survey(sample, 0, 0)
    width, fade = (math.ceil(sides[-1] * share) for share in (_DARK_SHARE, _FADE_SHARE))
    darkest = min(_windows(shape, [*sides[:-1], width]), key=level)
    if (seen(richest) < level(darkest)).mean() < _FADE_SHARE:
        share = (np.arange(width, dtype=np.float32) / fade).clip(max=1)
        sample[..., -width:] += share * (light(darkest) - sample[..., -width:])
    return Survey(sample, float(values.mean(dtype=float)), float(values.var(dtype=float)))


def _windows(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Window]:
    along = [
        [slice(a, a + side) for a in np.linspace(0, n - side, math.ceil(n / side)).astype(int)]
        for n, side in zip(shape, sides, strict=True)
    ]
    return itertools.product(*along)
