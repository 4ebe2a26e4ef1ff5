"""A scan's residual with a random sign for each view: that leaves its noise, and no structure."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels.vectors import random_signs, ratio
from ..operators.scanner import Scanner, scanner_in
from ..solver.problem import Problem
from . import pyramid
from .evidence import Evidence
from .significance import typical

_DRAWS, _SHARE = 4, 0.8  # so few draws scatter, and should not hide a structure by chance
_BAND = 2  # where the prior takes noise for specks
_ENOUGH = 2**13  # pixels, for a band's deviation to be known within a few percent


def scrambled(evidence: Evidence, axis: int, count: int) -> Iterator[Tensor]:
    """Back-projections of it. `axis` is that of the views."""
    residual = evidence.estimate.predicted - evidence.measurement.data
    weighted = evidence.measurement.weigh(residual)
    draws = random_signs(residual.real.new_empty(1, count, residual.shape[axis]))[0]
    if (scanner := scanner_in(evidence.estimate.operator, residual)) is not None:
        draws = draws[:, _first_alike(scanner).to(draws.device)]
    for signs in draws:
        yield evidence.pull(weighted * signs.view(-1, *[1] * (-1 - axis)))


def _first_alike(scanner: Scanner) -> Tensor:
    """For each view, the first of those between which the image's rim moves by less than a pixel.

    The image cannot tell them apart, so an error that they share does not average out.
    """
    angles, order = scanner.angles_deg.cpu().sort(stable=True)
    step = float(angles.diff().deg2rad().mean()) * max(scanner.shape[-2:]) / 2
    size = max(int(1 / step), 1) if step > 1 / len(angles) else 1
    return order[order.argsort() // size * size]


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
    count = min(math.ceil(_ENOUGH / result[0].numel()), 2 * _DRAWS)
    both = scrambled(evidence, axis, count), map(evidence.lacking, evidence.noise(count))
    seen, assumed = (typical(torch.cat([pyramid.band(x, _BAND) for x in xs], 1)) for xs in both)
    return ratio(seen, assumed, 1.0).nan_to_num(1)
