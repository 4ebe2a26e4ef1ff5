"""The offset that each detector cell adds to all of its views, told from the sample's own rings.

Across the cells a sample is smooth but for edges, and most edges move from view to view. So the
typical third difference over the views holds only stripes, and the edges of whatever is centred on
the axis. Such an edge rises towards the axis as a square root, and has a mirror image; a stripe is
a box. The fewest of these shapes that explain the profile say which is which.

Sinograms are (..., views, cells). Profiles are fitted on the host, in units of the data's range.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels.ranks import median, nanmedian
from .neighbours import deviation, mirrored, running_max, running_median, thinned, typical
from .sparse_fit import evidence

FEWEST_VIEWS, FEWEST_CELLS = 8, 16
_ORDER, _GAIN = 3, math.sqrt(20)  # of the difference, and its gain for white noise
_TAPS, _WIDEST_BAND = 8, 12  # cells
_STRETCHES, _SHORTEST_STRETCH = 8, 12  # of views, each of which gives a profile
# Picked on simulated discs and tubes.
_SIGNIFICANCE = 4.5  # standard errors
_CLEAR, _SUSPECT = 11, 2.25  # likewise, in a stretch; an edge that turns back seldom reaches that
_LEAST_STRIPE, _LEAST_PATTERN = 2e-3, 3e-4  # less leaves no visible ring
_LEAST_PASSING, _UNEVEN = 0.01, 0.05  # the second is what mending may leave of such a stripe
_ROUNDS, _SPARSITY = 14, 3.0  # a shape stays if it explains this many times its noise
_BROADER = 2  # measured patterns are stronger than their finest part shows; picked on such scans

_X = torch.arange(-_ORDER, _TAPS, dtype=torch.float64, device="cpu")
_ROOTS = (_X + _X.new_tensor([1, 3, 5, -5, -3, -1])[:, None] / 6).relu().sqrt()
_EDGES = torch.cat([_ROOTS[:3], _ROOTS[:3] - _ROOTS[3:]])  # solid, and a thin wall's
_BOXES = torch.stack([(_X >= 0) & (width > _X) for width in (1, 2, 3, _TAPS)])  # the last is a step
_BENDS = torch.stack([_X.relu(), _X.relu() * (_X - 1) / 2])
_SHAPES = torch.cat([_BOXES, _EDGES, _EDGES.flip(1), _BENDS]).diff(n=_ORDER)
_RINGS = slice(len(_BOXES), -len(_BENDS))


class Stripes(NamedTuple):
    """Each is (..., 1, cells). `variance` is that of what `offsets` may have missed.

    `passing` marks the rays of cells that are off for a part of the scan. It is on the host, and
    has a row for each view unless it is empty.
    """

    offsets: Tensor
    variance: Tensor
    stand_out: Tensor
    passing: Tensor


def find_stripes(
    sinograms: Tensor, center: float | None, span: Tensor, bad: Tensor | None = None
) -> Stripes:
    """The views are in order of angle. `center` is the axis, and `span` the range of the data.

    `bad` marks the cells (..., 1, cells) that were interpolated, and so may have any offset.
    """
    *rows, views, cells = sinograms.shape
    length = max(views // _STRETCHES, min(_SHORTEST_STRETCH, views // 2))
    starts = torch.linspace(0, views - length, math.ceil(2 * views / length) - 1, device="cpu")
    place, starts = torch.arange(views, device="cpu"), starts.round().long()[:, None]
    differences = sinograms.diff(n=_ORDER)
    some = thinned(differences, -2)
    spread = deviation(some - median(some, -2, True), -2)
    stretches = typical(differences[..., starts + place[:length], :], spread[..., None, :])
    # Noise that is correlated along the detector shows in full only from view to view.
    noise = deviation(sinograms[..., 2:-1].diff(n=2, dim=-2), -2) / math.sqrt(6)
    parts = (torch.cat([spread, noise, stretches[..., 0, :]], -2) / span).nan_to_num(0, 0, 0)
    parts = parts.cpu().double().reshape(-1, *parts.shape[-2:])
    (spread, noise), stretches = running_median(parts[:, :2], 15).unbind(1), parts[:, 2:]

    error = 1.1 * spread.clamp(min=1e-5) / math.sqrt(length)
    profile = typical(stretches, error[:, None])[:, 0]
    changes = stretches - profile[:, None]
    is_off = _passing(changes, error[:, None], center)
    covers = (place - starts - (length - 1) / 2).abs() < 0.75 * length
    passing = covers.mT.float() @ is_off.float() > 0 if is_off.any() else is_off[:, :1]
    # An edge that wobbles by a cell or two is neither gone from the profile, nor a clean shape.
    wobble = running_max((deviation(changes, 1)[:, 0] ** 2 - 2 * error**2).relu(), 3)
    error, noise = error * math.sqrt(length / views), _on_cells(noise) / math.sqrt(views)
    bad = torch.zeros_like(noise, dtype=torch.bool) if bad is None else bad.view(-1, cells)
    found = _lasting(profile, error, wobble, noise, bad, center).to(sinograms.dtype)
    found = found.to(sinograms.device).view(3, *rows, 1, cells)
    return Stripes(
        found[0] * span, found[1] * span**2, found[2] > 0, passing.view(*rows, -1, cells)
    )


def _lasting(
    profile: Tensor, error: Tensor, wobble: Tensor, noise: Tensor, bad: Tensor, center: float | None
) -> Tensor:
    """The first three parts of `Stripes`, stacked."""
    cells, pattern = noise.shape[1], _pattern_variance(profile, error)
    white = _on_cells(error / _GAIN) ** 2
    floor = profile.new_zeros(len(profile), cells + _TAPS - _ORDER - 1, len(_SHAPES))
    floor[:, -cells:, 0], floor[:, _TAPS - 1 :, -1] = white + bad, (error / 3) ** 2 + wobble
    pattern, variances = _fit(profile, floor, pattern, center)
    pattern *= pattern > (2 * median(white, 1, True)).clamp(min=_LEAST_PATTERN**2)
    floor[..., 0] += pattern
    pulls, weights = (x[:, -cells:] for x in evidence(profile, _SHAPES, floor + variances))
    variances = variances[:, -cells:]
    heights = variances * pulls
    narrow = heights[..., 0] + _widened(heights[..., 1], 2) + _widened(heights[..., 2], 3)
    unsure = running_max((variances * (1 - variances * weights).relu())[..., :3].sum(-1), 3)
    least = (_SIGNIFICANCE**2 * (white + pattern).maximum(noise**2)).maximum(4 * unsure).sqrt()
    # An edge's shape is not exact, and where its mirror image is higher a box may have replaced it.
    left, right = (side.abs().amax(-1) for side in heights[..., _RINGS].chunk(2, -1))
    edges = running_max(left + right.roll(_TAPS - _ORDER - 1, 1), 7)
    least = least.maximum(edges / 10).clamp(min=_LEAST_STRIPE)
    least = least.maximum(1.5 * (mirrored(edges, center) - edges))
    is_narrow, bands = narrow.abs() > least, _bands(heights[..., len(_BOXES) - 1], least)
    offsets = narrow * (is_narrow | (pattern > 0)) + bands + pattern * pulls[..., 0]
    variance = _BROADER * pattern + bands**2 / 10 + 4 * unsure * is_narrow
    variance += _hidden_variance(narrow.where(is_narrow & ~bad, math.nan), weights[..., 0], heights)
    return torch.stack([offsets, variance, is_narrow | (bands != 0)])


def _hidden_variance(seen: Tensor, precision: Tensor, heights: Tensor) -> Tensor:
    """Stripes are as common where the sample's shapes hide them as where they were `seen`.

    The image decides there, except at a centred wall, which the prior would take for a stripe too.
    """
    size = nanmedian(seen.abs(), 1, True).nan_to_num()
    prior = size**2 * seen.isfinite().double().mean(1, keepdim=True)
    solid, thin = heights[..., _RINGS].unflatten(-1, (2, 2, -1)).unbind(-2)
    walls = thin.abs().amax((-1, -2)) + (-solid.sum(-1)).relu().amax(-1)
    return prior / (1 + prior * precision) * (running_max(walls, 2 * _TAPS - 1) < 2 * size)


def _fit(
    profile: Tensor, floor: Tensor, pattern: Tensor, center: float | None
) -> tuple[Tensor, Tensor]:
    """The variance of all cells' offsets, and of each shape at each place above its `floor`."""
    around = functional.pad(profile, (_TAPS - 1, _TAPS - 1)).unfold(1, _TAPS, 1)
    variances = ((around @ _SHAPES.T / _SHAPES.square().sum(1)) ** 2 + floor[..., :1]) / 30
    variances[..., 0] *= 60  # single cells go first, and wider boxes last
    variances[..., 1:3] /= 10
    # As (N, place, side of the axis, solid or thin, phase).
    rings, ring_floor = (x[..., _RINGS].unflatten(-1, (2, 2, -1)) for x in (variances, floor))
    if center is None:
        rings[..., 1, :] = 0
    else:
        place, shift = torch.arange(floor.shape[1], device="cpu"), _TAPS - _ORDER - 1
        rings *= torch.stack([place - shift < center + 1, place > center - 1], 1)[..., None, None]
        mirror = round(2 * center) + shift - place
        inside = mirror.clamp(0, len(place) - 1)
    for step in range(1, _ROUNDS + 1):
        total = floor + variances
        total[..., 0] += pattern
        pulls, weights = evidence(profile, _SHAPES, total)
        if 2 * step > _ROUNDS:  # lone stripes may have passed for a pattern
            excess = (pulls[..., 0] ** 2).sum(1, True) / weights[..., 0].sum(1, True)
            pattern = pattern * (1.3 * excess).clamp(max=1)  # the other shapes take a share
        variances *= pulls**2 / weights / _SPARSITY ** min(2 * step / _ROUNDS, 1)
        variances.clamp_(1e-30, 4)
        if center is not None:
            # A ring's mirror image comes free. An edge without one fades, and a thin wall goes.
            twin = running_max(rings.sum((-1, -2)).mT, 5).mT[:, inside].flip(-1)[..., None]
            has_twin = (mirror == inside)[:, None, None]
            ring_floor[:] = (twin * has_twin / 100)[..., None]
            twin = twin.where(has_twin, math.inf)
            rings[..., 1, :].clamp_(max=twin)
            rings[..., 0, :] *= (4 * twin / rings[..., 0, :]).clamp(0.3, 1)
    return pattern, variances


def _pattern_variance(profile: Tensor, error: Tensor) -> Tensor:
    """That of the small offsets that all cells have, as after a noisy flat field; or 0."""
    # Of a normal variable, 35% lies within 0.454 deviations. Edges and lone stripes lie above.
    low = torch.stack([profile, profile / error]).abs().quantile(0.35, -1, True) / 0.454
    variance = (low[0] ** 2 - error.quantile(0.5, -1, True) ** 2) / _GAIN**2
    is_real = low[1] > 1.4 + 5 / math.sqrt(profile.shape[1])  # a short profile says less
    return variance * (is_real & (variance > _LEAST_PATTERN**2))


def _bands(steps: Tensor, least: Tensor) -> Tensor:
    """A step is the detector's if an equal one undoes it within a few cells."""
    bands = torch.zeros_like(steps)
    for width in range(1, _WIDEST_BAND + 1):
        back = functional.pad(steps, (-width, width))
        height = (steps - back) / 2
        bands += _widened(height * (height.abs() > least.maximum(2 * (steps + back).abs())), width)
    return bands


def _widened(heights: Tensor, width: int) -> Tensor:
    return functional.pad(heights, (width - 1, 0)).unfold(-1, width, 1).sum(-1)


def _on_cells(differences: Tensor) -> Tensor:
    return functional.pad(differences, (2, 1) + (0, 0) * (differences.ndim - 2), "replicate")


def _passing(changes: Tensor, error: Tensor, center: float | None) -> Tensor:
    """(N, stretches, cells): runs of up to three cells whose mending alone leaves no change."""
    heights = best = _on_cells(0 * changes)
    for width in (1, 2, 3):
        trace = functional.pad(changes.new_ones(width), (_ORDER + 1, _ORDER + 1)).diff(n=_ORDER)
        around = functional.pad(changes, (_ORDER + 1, _ORDER + width), value=math.nan).unfold(
            -1, len(trace), 1
        )
        height = around @ trace / trace.dot(trace)
        left = (around - height[..., None] * trace).abs().amax(-1)
        left = left.maximum(1.2 * median(left, 1, True))  # an edge that wobbles leaves some in most
        height = height.where(left < 2.5 * _on_cells(error) + _UNEVEN * height.abs(), 0)
        gain = height**2 * trace.dot(trace)
        gain *= gain == running_max(gain, 5)
        heights = torch.where(
            _widened(gain, width) > best, _widened(height * (gain > 0), width), heights
        )
        best = best.maximum(_widened(gain, width))
    heights, error = heights.abs() * (best == running_max(best, 3)), _on_cells(error) / _GAIN
    # The wall of a tube that is a little off the axis changes on both sides of it.
    usual = running_max(_on_cells(median(changes.abs(), 1, True)), 5)
    twin = mirrored(usual, center)
    least = (_CLEAR * error).maximum(twin * (twin != usual) * 1.5).clamp(min=_LEAST_PASSING)
    has_strayed = (heights > least).any(1, keepdim=True)  # then it is left out on less evidence
    return has_strayed & (heights > _SUSPECT * error)
