"""A scan's residual with a random sign for each view: that leaves its noise, and no structure."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels.vectors import random_signs, ratio
from ..solver.problem import Problem
from . import pyramid
from .evidence import Evidence
from .significance import typical

_DRAWS, _SHARE = 4, 0.8  # so few draws scatter, and should not hide a structure by chance
_BAND = 2  # where the prior takes noise for specks


def scrambled(evidence: Evidence, axis: int, count: int) -> Iterator[Tensor]:
    """Back-projections of it. `axis` is that of the views."""
    residual = evidence.estimate.predicted - evidence.measurement.data
    weighted = evidence.measurement.weigh(residual)
    for signs in random_signs(residual.real.new_empty(1, count, residual.shape[axis]))[0]:
        yield evidence.pull(weighted * signs.view(-1, *[1] * (-1 - axis)))


def chance_levels(evidence: Evidence, axis: int) -> list[Tensor]:
    """For each band and place, a deviation that the views' disagreement accounts for.

    A few ill-fitted rays, such as graze a sharp edge, make a peak where they cross. A structure
    shows in all views alike, and so hardly raises this.
    """
    draws = (pyramid.bands(pyramid.smoothings(x)) for x in scrambled(evidence, axis, _DRAWS))
    energies = [torch.stack(band).square().mean(0) for band in zip(*draws, strict=True)]
    return [_SHARE * pyramid.smoothed(energy).sqrt() for energy in energies]


@torch.no_grad()
def noise_excess(problem: Problem, result: Tensor, axis: int) -> Tensor:
    """The noise that the residual shows at the scale of specks, over the problem's own, (N,)."""
    evidence = Evidence(problem, result)
    both = next(scrambled(evidence, axis, 1)), evidence.lacking(evidence.noise(1)[0])
    seen, assumed = (typical(pyramid.bands(pyramid.smoothings(x, _BAND + 1))[_BAND]) for x in both)
    return ratio(seen, assumed, 1.0).nan_to_num(1)
