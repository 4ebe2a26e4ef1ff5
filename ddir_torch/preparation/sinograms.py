"""From what a detector row recorded, as (angles, cells), to line integrals and their weights."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from ..estimation.detector.faulty_rays import is_bridged
from ..io.scans import Row
from .rotation_axis import edges_of, stays_in_view, without_spikes

_WIDEST_STUCK_RUN = 3
_AIR_SHARE = 0.2  # of a sinogram's range: air stays this close to one end of it
_MOST_ATTENUATION = 20  # no photon gets through more, so larger values are in other units


class Sinogram(NamedTuple):
    """values: line integrals, interpolated where they are not `valid`.

    photons: the count to expect in each ray; None if it is not known.
    """

    values: np.ndarray
    valid: np.ndarray
    photons: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        """Each ray's inverse variance, scaled to a mean variance of 1."""
        used = self.valid
        if not used.all():
            values, gaps = torch.from_numpy(self.values), torch.from_numpy(~self.valid)
            used = used | is_bridged(values, gaps, float(np.ptp(self.values))).numpy()
        if self.photons is None or not self.valid.any():
            return used
        return used * self.photons * np.mean(1 / self.photons[self.valid])


def stacked(rows: Iterator[Sinogram], count: int) -> Sinogram:
    """A cone's rows, in float32."""
    first = next(rows)
    parts = [
        None if part is None else np.empty((count, *part.shape), "?" if part.dtype == "?" else "f4")
        for part in first
    ]
    for number, row in enumerate(itertools.chain([first], rows)):
        for whole, part in zip(parts, row, strict=True):
            if whole is not None:
                whole[number] = part
    return Sinogram._make(parts)


def from_line_integrals(values: np.ndarray) -> Sinogram:
    """Mask what is not finite, and cells that are stuck."""
    values = values.astype(np.float64)
    valid = np.isfinite(values)
    values[~valid] = 0
    valid &= ~_stuck_cells(values)
    values = interpolated_gaps(values, valid, blank=0)
    if len(good := np.flatnonzero(valid.any(axis=1))):
        for row in np.flatnonzero(~valid.any(axis=1)):  # a lost frame takes its nearest neighbour
            values[row] = values[good[np.abs(good - row).argmin()]]
    return Sinogram(values, valid)


def interpolated_gaps(values: np.ndarray, valid: np.ndarray, blank: float) -> np.ndarray:
    """In place, with straight lines along the cells. A line without a valid value is `blank`."""
    cells = np.arange(values.shape[-1])
    for line in map(tuple, np.argwhere(~valid.all(-1))):
        known = cells[valid[line]]
        values[line] = np.interp(cells, known, values[line][known]) if len(known) else blank
    return values


def of_row(row: Row, holds_counts: bool) -> Sinogram:
    if not holds_counts:
        return from_line_integrals(row.views)
    dark = 0.0 if row.darks is None else row.darks.mean(0, np.float64)
    if row.flats is None:
        return from_counts(row.views, dark + open_beam(row.views - dark), dark)
    return from_counts(row.views, row.flats.mean(0, np.float64), dark)


def from_counts(
    counts: np.ndarray, flat: np.ndarray | float, dark: np.ndarray | float = 0.0
) -> Sinogram:
    """−log((counts − dark) / (flat − dark)), masked where either is not above the dark."""
    signal, beam = counts.astype(np.float64) - dark, np.subtract(flat, dark, dtype=np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where((signal > 0) & (beam > 0), np.log(beam / signal), np.nan)
    values, valid, _ = from_line_integrals(ratio)
    # The photons expected from the neighbours: a ray's own would favour its own noise.
    expected = np.exp(-ndimage.uniform_filter(without_spikes(values), (1, 3)))
    beam = from_line_integrals(np.atleast_2d(np.where(beam > 0, beam, np.nan))).values
    return Sinogram(values, valid, beam * expected)


def open_beam(counts: np.ndarray) -> float:
    """What stands in for a flat field: the air beside the sample, or else the brightest rays."""
    counts = without_spikes(from_line_integrals(counts).values)
    if _extreme_ends(counts)[1]:
        return float(np.median(edges_of(counts), axis=1).max())
    return float(np.percentile(counts, 99.5))


def are_counts(rows: list[np.ndarray]) -> bool:
    values = np.array([from_line_integrals(row).values for row in rows])
    if (found := _holds_counts(values)) is None:
        _check_not_transposed(values.mean(0))
        raise ValueError(
            "shows no air beside the sample that would tell counts from line integrals; add "
            "--flats, --counts or --line-integrals"
        )
    return found


def check_layout(pages: np.ndarray) -> None:
    """Refuse pages that are not sinograms (angles, cells)."""
    _check_not_transposed(pages.sum(0))
    if _are_projections(pages):
        raise ValueError(
            "has pages with equal sums, as projections have; add --projections or --sinograms"
        )


def _holds_counts(rows: np.ndarray) -> bool | None:
    """Whether these are counts or line integrals. None if nothing in them tells.

    Air is the brightest in counts, and the darkest in line integrals. Where the sample fills the
    view it is thickest in the middle, but an uneven beam can be brightest there too.
    """
    are_whole = bool(rows.any() and (rows == rows.round()).all())
    values = without_spikes(rows.mean(0))
    low, high = np.percentile(values, [1, 99])
    if low < -0.05 * abs(high) or low == high:
        return False
    has_dark_end, has_bright_end = _extreme_ends(values)
    quarter = max(1, values.shape[1] // 4)
    is_hollow = edges_of(values).mean() - values[:, quarter:-quarter].mean() > 0.1 * (high - low)
    is_on_their_scale = bool(are_whole or high > _MOST_ATTENUATION or abs(high - 1) < 0.2)
    if has_dark_end and has_bright_end:  # a half acquisition: air, and the sample's middle
        if low < 0.02 * high:
            return None if are_whole else False
        return is_on_their_scale and (bool(are_whole or is_hollow) or None)
    if has_bright_end:
        return is_on_their_scale or None
    if has_dark_end and (low < 0.05 * high or not are_whole):
        return False
    return None if are_whole or is_hollow else False


def _check_not_transposed(sinogram: np.ndarray) -> None:
    """Every projection of an object has the same sum; every detector cell does not."""
    positive = sinogram.clip(min=0)
    rows, columns = _unevenness(positive.sum(1)), _unevenness(positive.sum(0))
    if rows > 0.2 and columns < rows / 5:
        raise ValueError(
            f"looks transposed: the sums of its {len(sinogram)} rows vary by {rows:.0%} and those "
            f"of its {sinogram.shape[1]} columns by {columns:.1%}; save one row for each angle"
        )


def _are_projections(pages: np.ndarray) -> bool:
    """Whether it is the pages of line integrals that have equal sums, and not their rows."""
    rows, across = _unevenness(pages.sum((0, 2))), _unevenness(pages.sum((1, 2)))
    return len(pages) > 2 and rows > 0.2 and across < rows / 5 and stays_in_view(pages.sum(0))


def _unevenness(sums: np.ndarray) -> float:
    return float(sums.std() / sums.mean()) if sums.mean() > 0 else 0.0


def _extreme_ends(values: np.ndarray) -> tuple[bool, bool]:
    """Whether an end of the detector is mostly as dark as any ray, and whether as bright."""
    low, high = np.percentile(values, [1, 99])
    margin = _AIR_SHARE * (high - low)
    lower, upper = np.percentile(edges_of(values), [25, 75], axis=1)
    return bool(upper.min() < low + margin), bool(lower.max() > high - margin)


def _stuck_cells(sinogram: np.ndarray) -> np.ndarray:
    """Cells that never change while cells close by on both sides do."""
    varies = np.ptp(sinogram, axis=0) > 0
    left, right = np.zeros_like(varies), np.zeros_like(varies)
    for distance in range(1, _WIDEST_STUCK_RUN + 1):
        left[distance:] |= varies[:-distance]
        right[:-distance] |= varies[distance:]
    return ~varies & left & right
