"""Which places in each band of a back-projection stand out from the noise."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.noise.regression import median
from ..kernels.vectors import each, ratio
from . import pyramid

_MEDIAN_OF_NOISE = 0.6745  # of its magnitude
_ROUNDS = 5
_PEAK = 0.7  # of the greatest score nearby; weaker ones are its side lobes


class Deviations(NamedTuple):
    """What noise gives at each place of each band, and of the smoothing that the band starts at."""

    bands: list[Tensor]
    smoothings: list[Tensor]


def deviations(draws: Iterable[Tensor]) -> Deviations:
    """From a few back-projections of pure noise."""
    totals, count = list[Tensor](), 0
    for draw in draws:
        levels = pyramid.smoothings(draw)
        energies = [x.square() for x in (*pyramid.bands(levels), *levels[:-1])]
        totals = [a.add_(b) for a, b in zip(energies, totals, strict=True)] if count else energies
        count += 1
    found = [_pooled(total / count).sqrt_() for total in totals]
    return Deviations(found[: pyramid.BANDS], found[pyramid.BANDS :])


def _pooled(energy: Tensor) -> Tensor:
    """A volume's planes are seen very unequally, but each has samples enough."""
    of_plane = energy.mean((-2, -1), keepdim=True)
    variance = pyramid.pooled(ratio(energy, of_plane)) * of_plane
    for axis in (-2, -1):  # a mirrored border counts its noise twice
        for end in (0, -1):
            variance.narrow(axis, end, 1).mul_(2)
    return variance


def typical(values: Tensor) -> Tensor:
    """The deviation (N,) of most values, as if they were noise."""
    size = values.abs().flatten(1)
    return median(size, size > 0)[:, 0] / _MEDIAN_OF_NOISE


def excess(scores: Tensor) -> Tensor:
    """By how much a residual's scores are wider than noise's; errors of the model widen them."""
    return each(typical(scores).nan_to_num().clamp(min=1), scores)


def is_significant(scores: Tensor, rate: float) -> Tensor:
    """At this false discovery rate over all bands (Benjamini and Hochberg)."""
    size = scores.abs().flatten(1)
    count = size.new_full((len(size), 1), size.shape[1])
    for _ in range(_ROUNDS):  # the threshold rises to its fixed point
        chance = rate / pyramid.BANDS * count.clamp(min=1) / size.shape[1]
        is_above = size > -torch.special.ndtri(chance / 2)
        count = is_above.count_nonzero(1)[:, None].to(size.dtype)
    return is_above.view(scores.shape)


def peaks(scores: list[Tensor]) -> list[Tensor]:
    """Where a score is nearly the greatest around, in its band and the next coarser one."""
    near = [pyramid.greatest(z.abs()) for z in scores]
    return [
        z.abs() > _PEAK * fine.maximum(pyramid.enlarged(coarse, fine))
        for z, fine, coarse in zip(scores, near, [*near[1:], near[-1]], strict=True)
    ]
