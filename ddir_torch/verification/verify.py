"""Keep what the data shows, at its full contrast, and nothing else."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.vectors import each, ratio
from ..operators.least_squares import LeastSquares, conjugate_gradients
from ..solver.problem import Problem
from . import pyramid, significance
from .evidence import Evidence
from .scrambling import chance_levels
from .significance import is_significant

# All were picked on simulated pores, spots, specimens and discs, and on training photographs.
_DRAWS = 4
_SURE, _LIKELY = 0.02, 0.25  # false discovery rates: of any structure, and then of what is missed
_ROUNDS, _STEPS, _DAMPING = 2, 4, 1.2
_CLEAR, _OBJECT_BAND = 8, 2
_FAINT = 0.3  # of the noise: the light that a dark place is taken to have
_SHOWN_BANDS = 3  # the coarser ones mark half a picture for one bead, so they show only alone
_TEXTURE = 1.07, 1.29  # a wide area's mean squared score, from where a band counts to where in full


class Verified(NamedTuple):
    image: Tensor
    misfit: Tensor
    support: Tensor


@torch.no_grad()
def verified(problem: Problem, result: Tensor) -> Verified:
    """For a problem that is bound, and whose noise is known.

    A score is a band of GᵀW·residual, over its deviation for pure noise. Each band is scored twice:
    `left` by the result's residual, and `shown` by that of the result without this band and the
    finer ones. The first tells what was erased, and the second what has any support.
    """
    evidence, image = Evidence(problem, result), problem.operator.crop_margins(result)
    noise = significance.deviations(map(evidence.lacking, evidence.noise(_DRAWS)))
    residual = evidence.estimate.predicted - evidence.measurement.data
    rests, axis = (
        pyramid.bands(pyramid.smoothings(evidence.lacking(residual))),
        problem.operator.view_axis,
    )
    by_chance = None if axis is None else chance_levels(evidence, axis)
    left, shown, levels = [], [], pyramid.smoothings(image)
    for band, rest in enumerate(rests):
        sd = noise.bands[band] * significance.excess(ratio(rest, noise.bands[band]))
        without = evidence.lacking(evidence.residual(pyramid.enlarged(levels[band + 1], image)))
        shown.append(ratio(pyramid.bands(pyramid.smoothings(without, band + 1)[band:])[0], sd))
        left.append(ratio(rest, sd if by_chance is None else sd.maximum(by_chance[band])))

    support = [is_significant(z, _SURE) for z in shown]
    is_blank = ~torch.stack([x.flatten(1).any(1) for x in support]).any(0)
    missed = _missed(shown, left, problem.measurement.has_photons)
    missed = [x & ~each(is_blank, x) for x in missed]
    support = [a | b for a, b in zip(support, missed, strict=True)]
    image = problem.project(_admitted(levels, support, shown))
    if any(x.any() for x in missed):
        # Single pixels bring the most noise, so their neighbours are not freed with them.
        free = [missed[0], *(_near(x, image).sqrt() for x in missed[1:])]
        pairs = zip(free, noise.smoothings, strict=True)
        gains = [ratio(x * each(evidence.noise_std, x), sd) for x, sd in pairs]
        for _ in range(_ROUNDS):
            image = problem.project(image + _bumps(evidence, image, gains))
    # Light has dark side lobes in every band, where there is nothing.
    is_signed = each(~problem.measurement.has_photons, image)
    peaks = (x & ((z > 0) | is_signed) for x, z in zip(support, shown, strict=True))
    near = [pyramid.enlarged(x.to(image.dtype), image) > 0.2 for x in peaks]
    is_shown = torch.stack(near[:_SHOWN_BANDS]).any(0)
    is_shown |= torch.stack(near).any(0) & ~each(is_shown.flatten(1).any(1), image)
    image = evidence.framed(image, result)
    return Verified(image, problem.residual(image)[1], evidence.framed(is_shown))


def _missed(shown: list[Tensor], left: list[Tensor], counts_light: Tensor) -> list[Tensor]:
    """The peaks that are left in the residual.

    Where light is counted, a loss too small for any one test still matters. So there every clear
    object is fitted again, at scales that leave its shape alone.
    """
    missed, peaks = [], map(significance.peaks, (shown, left))
    for band, (z, rest, is_top, is_worst) in enumerate(zip(shown, left, *peaks, strict=True)):
        is_object = is_top & (z > _CLEAR) & each(counts_light & (band >= _OBJECT_BAND), z)
        missed.append(is_object | is_worst & is_significant(rest, _LIKELY))
    return missed


def _near(mask: Tensor, like: Tensor) -> Tensor:
    """1 at and beside the mask, falling smoothly to 0."""
    return (pyramid.smoothed(mask.to(like.dtype)) * 4.0 ** (mask.ndim - 2)).clamp(max=1)


def _admitted(levels: list[Tensor], support: list[Tensor], shown: list[Tensor]) -> Tensor:
    """The image without what has no evidence at its own scale, a finer one, or the next coarser.

    Evidence is a significant place nearby, or a texture: scores too high over a wide area.
    """
    shares: list[Tensor] = []
    finer = levels[0]
    for mask, z in zip(support, shown, strict=True):
        if shares:
            mask = mask | ((finer if finer.shape == mask.shape else pyramid.halved(finer)) > 0.5)
        finer = _near(mask, z)
        texture = (pyramid.pooled(z.square()) - _TEXTURE[0]) / (_TEXTURE[1] - _TEXTURE[0])
        shares.append(texture.clamp(finer, finer.new_ones(())))
    image = levels[-1]
    for detail, share in zip(
        pyramid.bands(levels)[::-1], [shares[-1], *shares[:0:-1]], strict=True
    ):
        image = pyramid.enlarged(image, detail) + pyramid.enlarged(share, detail) * detail
    return image


def _bumps(evidence: Evidence, image: Tensor, gains: list[Tensor]) -> Tensor:
    """The sum of Gaussians that fits the residual best. `gains` make each worth one deviation."""
    measurement, shape = evidence.measurement, image.new_ones(())
    if (floor := measurement.floor) is not None:  # light is added to, or taken from, where it is
        light = image - each(floor, image) + _FAINT * each(evidence.noise_std, image)
        shape = (light / pyramid.enlarged(pyramid.smoothings(light, 2)[2], light)).nan_to_num(1)

    def summed(heights: Tensor) -> Tensor:
        parts = zip(heights.split([x[0].numel() for x in gains], 1), gains, strict=True)
        return shape * pyramid.spread([part.view_as(gain) * gain for part, gain in parts])

    def pull(residual: Tensor) -> Tensor:
        levels = pyramid.smoothings(shape * evidence.pull(residual), len(gains) - 1)
        return torch.cat([(a * b).flatten(1) for a, b in zip(levels, gains, strict=True)], 1)

    none = image.new_zeros(len(image), sum(x[0].numel() for x in gains))
    damping = image.new_full((len(image),), _DAMPING)
    task = LeastSquares(
        measurement.data, none, damping, none, 0 * damping, measurement.weigh, limits=(_STEPS, 0)
    )
    residual = evidence.residual(image)
    return summed(
        conjugate_gradients(task, residual, lambda x: evidence.push(summed(x)), pull).image
    )
