"""A cone beam's volume as slabs of slices, each as thick as the memory allows.

A slab is solved with all the rows that see it and all the slices that their rays cross. Far from
the orbit's plane the rays are steep, so a slab there takes more, and is thinner.
"""

from bisect import bisect_right
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ddir_torch.tiling.tiles import Span, Tiling


def slabs_within(
    most: float,
    cost: Callable[[int, int], float],
    shape: tuple[int, int, int],
    overlap: int,
    slack: float,
) -> Tiling:
    """`cost(start, stop)` is that of a slab. Neighbours share `overlap` slices each side of a cut.

    If the thinnest slabs cost more than `most`, all may cost `slack` times as much as they do.
    """
    depth = shape[0]

    def with_overlap(start: int, stop: int) -> tuple[int, int]:
        return max(start - overlap, 0), min(stop + overlap, depth)

    if (least := _thinnest_cost(cost, depth, overlap)) > most:
        most = slack * least
    cuts = [0]
    while (start := cuts[-1]) < depth:
        stops = range(start + 1, depth + 1)
        fitting = bisect_right(stops, most, key=lambda stop: cost(*with_overlap(start, stop)))
        cuts.append(stops[max(fitting, min(_thinnest(overlap), len(stops))) - 1])

    extents = [slice(*with_overlap(start, stop)) for start, stop in pairwise(cuts)]
    places, shares = np.arange(depth) + 0.5, np.zeros((len(extents), depth), np.float32)
    for share, extent in zip(shares, extents, strict=True):
        share[extent] = np.minimum(places - extent.start, extent.stop - places)[extent]
    shares /= shares.sum(0)
    spans = [
        Span(extent, share[extent], slice(start - extent.start, stop - extent.start))
        for share, extent, (start, stop) in zip(shares, extents, pairwise(cuts), strict=True)
    ]
    across = ([Span(slice(0, n), np.ones(n, np.float32), slice(0, n))] for n in shape[1:])
    return Tiling((spans, *across))


def _thinnest_cost(cost: Callable[[int, int], float], depth: int, overlap: int) -> float:
    """That of the thinnest slab, where it is highest."""
    thickness = _thinnest(overlap) + 2 * overlap
    starts = range(max(depth - thickness, 0) + 1)
    return max(cost(start, min(start + thickness, depth)) for start in starts)


def _thinnest(overlap: int) -> int:
    return max(2 * overlap, 1)
