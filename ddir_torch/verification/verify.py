"""Keep what the data shows, at its full contrast, and nothing else."""

from collections.abc import Iterable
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
from .stray_photons import photon_scores, tempered

# All were picked on simulated pores, spots, specimens and discs, and on training photographs.
_DRAWS = 4
_SURE, _LIKELY = 0.02, 0.25  # false discovery rates: of any structure, and then of what is missed
_ROUNDS, _STEPS, _DAMPING = 2, 4, 1.2
_LEVELLINGS = 3
_CLEAR, _OBJECT_BAND = 8, 2
_FAINT = 0.3  # of the noise: the light that a dark place is taken to have
_SHOWN_BANDS = 3
_TEXTURE = 1.07, 1.29  # a wide area's mean squared score, from where a band counts to where in full


class Verified(NamedTuple):
    image: Tensor
    misfit: Tensor
    support: Tensor


@torch.no_grad()
def verified(problem: Problem, result: Tensor) -> Verified:
    """For a problem that is bound, and whose noise is known."""
    evidence, image = Evidence(problem, result), problem.operator.crop_margins(result)
    noise = significance.deviations(map(evidence.lacking, evidence.noise(_DRAWS)))
    levels, counts_light = pyramid.smoothings(image), problem.measurement.has_photons
    view_axis = problem.operator.view_axis
    scores = _scores(evidence, levels, noise.bands, view_axis)
    if (line := problem.measurement.photons) is not None:
        of_one = photon_scores(evidence, line.gain, noise.bands)
        scores = [list(map(tempered, kind, of_one)) for kind in scores]
    whole, shown, left = scores

    has_structure = torch.stack([is_significant(z, _SURE).flatten(1).any(1) for z in whole]).any(0)
    support = [is_significant(z, _SURE) & each(has_structure, z) for z in shown]
    missed = [x & each(has_structure, x) for x in _missed(shown, left, counts_light)]
    support = [a | b for a, b in zip(support, missed, strict=True)]
    fine = map(_texture, shown[1:-1]) if view_axis is None else _outlines(support, shown)
    image = _admitted(levels, support, [*fine, _texture(shown[-1])])
    image = _within_bounds(problem, image, levels[0])
    if any(x.any() for x in missed):
        # Single pixels bring the most noise, so their neighbours are not freed with them.
        free = [missed[0], *(_near(x, image).sqrt() for x in missed[1:])]
        pairs = zip(free, noise.smoothings, strict=True)
        gains = [ratio(x * each(evidence.noise_std, x), sd) for x, sd in pairs]
        for _ in range(_ROUNDS):
            image = _within_bounds(problem, image + _bumps(evidence, image, gains), levels[0])

    least = (_FAINT * evidence.noise_light).where(counts_light, -torch.inf)
    marked, image = _marked(image, support, least), evidence.framed(image, result)
    return Verified(image, problem.residual(image)[1], evidence.framed(marked))


def _scores(
    evidence: Evidence, levels: list[Tensor], deviations: list[Tensor], view_axis: int | None
) -> list[list[Tensor]]:
    """Bands of GᵀW·residual, over their deviations for pure noise: `whole`, `shown` and `left`.

    `left` is for the result's residual, and tells what was erased. `shown` is for that of the
    result without the band and all finer ones, and tells what has any support. `whole` is for that
    of the result without any band, and tells whether there is anything at all.
    """

    def without(band: int) -> Tensor:
        return evidence.lacking(evidence.residual(pyramid.enlarged(levels[band + 1], levels[0])))

    lacking = evidence.lacking(evidence.estimate.predicted - evidence.measurement.data)
    left, whole = (
        pyramid.bands(pyramid.smoothings(x)) for x in (lacking, without(len(levels) - 2))
    )
    pairs = zip(left, deviations, strict=True)
    spreads = [sd * significance.excess(ratio(rest, sd)) for rest, sd in pairs]
    if view_axis is None:
        shown = [pyramid.band(without(band), band) for band in range(pyramid.BANDS - 1)]
    else:
        # Few views would streak all that is taken out across the image, and so support specks.
        # Each place gets back only its own detail, times GᵀWG's gain, which the noise shows.
        shown, white = [], pyramid.shares_of_noise(lacking)
        for band, rest in enumerate(left[:-1]):
            gain = ratio(deviations[band], each(evidence.noise_std, rest)).square() / white[band]
            detail = levels[0] - pyramid.enlarged(levels[band + 1], levels[0])
            shown.append(rest + gain * pyramid.band(detail, band))
        spreads = list(map(torch.maximum, spreads, chance_levels(evidence, view_axis)))
    return [list(map(ratio, kind, spreads)) for kind in (whole, [*shown, whole[-1]], left)]


def _within_bounds(problem: Problem, image: Tensor, before: Tensor) -> Tensor:
    """With no more light than `before`, which the floor would add by cutting troughs off."""
    if (floor := problem.measurement.floor) is not None:
        floor, axes = each(floor, image), tuple(range(2, image.ndim))
        total = before.sum(axes, keepdim=True)
        for _ in range(_LEVELLINGS):  # Newton's method for what to take from every lit pixel
            added = image.maximum(floor).sum(axes, keepdim=True) - total
            image = image - ratio(
                added.where(floor.isfinite(), 0).clamp(min=0),
                (image > floor).sum(axes, keepdim=True).to(image.dtype),
            )
    return problem.project(image)


def _marked(image: Tensor, support: list[Tensor], least: Tensor) -> Tensor:
    """The fine bands' support where the image's band is above `least`; if there is none, all.

    Coarse bands would mark half a picture for one bead, and so would its dark side lobes.
    """

    def union(masks: Iterable[Tensor]) -> Tensor:
        return torch.stack([pyramid.enlarged(x.to(image), image) > 0.2 for x in masks]).any(0)

    details = pyramid.bands(pyramid.smoothings(image, _SHOWN_BANDS))
    fine = union(x & (y > each(least, y)) for x, y in zip(support, details, strict=False))
    return fine | union(support) & ~each(fine.flatten(1).any(1), image)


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


def _texture(shown: Tensor) -> Tensor:
    """From 0 to 1, how surely a band's scores are too high over a wide area."""
    low, high = _TEXTURE
    return ((pyramid.pooled(shown.square()) - low) / (high - low)).clamp(0, 1)


def _outlines(support: list[Tensor], shown: list[Tensor]) -> list[Tensor]:
    """For each band but the first and last, 1 near the support of the next coarser one.

    A scan's views may show a texture and not where its grains are, so this takes its place. It
    keeps an edge sharp, though the fine bands of no one place on it are significant.
    """
    pairs = zip(support[2:], shown[1:-1], strict=True)
    return [pyramid.enlarged(_near(coarser, z), z) for coarser, z in pairs]


def _admitted(levels: list[Tensor], support: list[Tensor], textures: list[Tensor]) -> Tensor:
    """The image without what has no evidence at its own scale, a finer one, or the next coarser.

    Evidence is a significant place nearby, or a texture. `textures` start at the second band.
    """
    shares, finer = [], _near(support[0], levels[0])
    for mask, texture in zip(support[1:], textures, strict=True):
        mask = mask | ((finer if finer.shape == mask.shape else pyramid.halved(finer)) > 0.5)
        finer = _near(mask, texture)
        shares.append(texture.maximum(finer))
    image = levels[-1]
    for detail, share in zip(pyramid.bands(levels)[::-1], [shares[-1], *shares[::-1]], strict=True):
        image = pyramid.enlarged(image, detail) + pyramid.enlarged(share, detail) * detail
    return image


def _bumps(evidence: Evidence, image: Tensor, gains: list[Tensor]) -> Tensor:
    """The sum of Gaussians that fits the residual best. `gains` make each worth one deviation."""
    measurement, shape = evidence.measurement, image.new_ones(())
    if (floor := measurement.floor) is not None:  # light is added to, or taken from, where it is
        light = image - each(floor, image) + _FAINT * each(evidence.noise_light, image)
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
