"""Weights under which every line counts once in a back-projection, however often it is measured."""

import math

import torch
from torch import Tensor

from ..kernels.projection.scan import Scan
from .scan_geometry import ray_offsets

_TURN = 2 * math.pi
_WEDGE = 4  # a gap this many times the next widest is a missing wedge
_FADE = math.radians(30)  # of the views at each end of an arc
_LEAST_OFFSET = 8  # cells by which one side must be longer; a shorter blend would leave streaks


def ray_weights(radians: Tensor, scan: Scan, cells: Tensor) -> Tensor:
    """(angles, cells or 1): each view's share of the turn, times each ray's share of its line.

    A line is seen again half a turn later, by the mirrored cell. Both rays get a weight that fades
    towards the ends of the arc and towards the nearer edge of the detector, and the two are scaled
    to add up to 1. That is Parker's weighting for a short scan, in the form of Noo et al. (2002),
    and Wang's (2002) for an offset detector.
    """
    if not (scan.source or sees_both_sides(radians, scan)):
        # Where whole parallel views repeat, those of the second half turn fill the first's gaps.
        return _views(radians, math.pi)[0][:, None]
    shares, start, arc = _views(radians, _TURN)
    tilt = ray_offsets(scan, cells)[1]
    here = _on_arc(radians[:, None] - start, arc) * _on_detector(cells - scan.center, scan)
    there = _on_arc(radians[:, None] + math.pi - 2 * tilt - start, arc)
    there = there * _on_detector(scan.center - cells, scan)
    return shares[:, None] * here / (here + there).clamp(min=1e-30)


def sees_both_sides(radians: Tensor, scan: Scan) -> Tensor:
    """Whether the detector is offset, and turns far enough for its longer side to serve both."""
    is_offset = abs(scan.cells - 1 - 2 * scan.center) > _LEAST_OFFSET
    return (covered_arc(radians) > 1.5 * math.pi) & is_offset


def covered_arc(radians: Tensor) -> Tensor:
    """2π, unless a wedge is missing."""
    return _views(radians, _TURN)[2]


def _views(radians: Tensor, period: float) -> tuple[Tensor, Tensor, Tensor]:
    """Each view's share of the period, and the start and length of the arc that they cover.

    A missing wedge is not heaped onto the views at its edges.
    """
    ordered, order = (radians % period).sort()
    gaps = ordered.diff(append=ordered[:1] + period)
    start, arc = ordered[0], torch.full_like(ordered[0], period)
    if len(gaps) > 2:
        (widest, second), places = gaps.topk(2)
        limit = torch.where(widest > _WEDGE * second, second, widest)
        start = ordered.gather(0, places)[0] + widest - limit / 2
        gaps, arc = gaps.clamp(max=limit), arc - (widest - limit)
    shares = (gaps + gaps.roll(1)) / 2
    return torch.empty_like(shares).index_copy(0, order, shares), start, arc


def _on_arc(angles: Tensor, arc: Tensor) -> Tensor:
    angles = angles % _TURN
    return torch.where(arc < _TURN, _smooth_step(torch.minimum(angles, arc - angles) / _FADE), 1)


def _on_detector(offsets: Tensor, scan: Scan) -> Tensor:
    """From nearly 0 at the near edge, through 1 at the axis, to 2 at that edge's mirror image."""
    excess = scan.cells - 1 - 2 * scan.center
    if abs(excess) <= _LEAST_OFFSET:
        return torch.ones_like(offsets)
    near = max(min(scan.center, scan.cells - 1 - scan.center), 0.5)
    blend = _smooth_step(1 + (offsets.abs() - near) / min(near, abs(excess)))
    blend = blend.sqrt() if near <= abs(excess) else blend  # one sine, which is smooth at the axis
    return 1 + 1e-9 + (offsets * excess).sign() * blend


def _smooth_step(x: Tensor) -> Tensor:
    return torch.sin(math.pi / 2 * x.clamp(0, 1)) ** 2
