"""From what a detector row recorded, as (angles, cells), to line integrals and their weights."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from ..estimation.detector.faulty_rays import is_bridged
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
        values, gaps = torch.from_numpy(self.values), torch.from_numpy(~self.valid)
        used = self.valid | is_bridged(values, gaps, float(np.ptp(self.values))).numpy()
        if self.photons is None or not self.valid.any():
            return used
        return used * self.photons * np.mean(1 / self.photons[self.valid])


def from_line_integrals(values: np.ndarray) -> Sinogram:
    """Mask what is not finite, and cells that are stuck."""
    values = values.astype(np.float64)
    valid = np.isfinite(values)
    values[~valid] = 0
    valid &= ~_stuck_cells(values)
    cells = np.arange(values.shape[1])
    partial = valid.any(axis=1) & ~valid.all(axis=1)
    for row in np.flatnonzero(partial):
        values[row] = np.interp(cells, cells[valid[row]], values[row, valid[row]])
    if len(good := np.flatnonzero(valid.any(axis=1))):
        for row in np.flatnonzero(~valid.any(axis=1)):  # a lost frame takes its nearest neighbour
            values[row] = values[good[np.abs(good - row).argmin()]]
    return Sinogram(values, valid)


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


def holds_counts(values: np.ndarray, are_whole: bool) -> bool | None:
    """Whether these are counts or line integrals. None if nothing in them tells.

    Air is the brightest in counts, and the darkest in line integrals. Where the sample fills the
    view it is thickest in the middle, but an uneven beam can be brightest there too.
    """
    values = without_spikes(values)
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


def check_not_transposed(sinogram: np.ndarray) -> None:
    """Every projection of an object has the same sum; every detector cell does not."""
    positive = sinogram.clip(min=0)
    rows, columns = _unevenness(positive.sum(1)), _unevenness(positive.sum(0))
    if rows > 0.2 and columns < rows / 5:
        raise ValueError(
            f"looks transposed: the sums of its {len(sinogram)} rows vary by {rows:.0%} and those "
            f"of its {sinogram.shape[1]} columns by {columns:.1%}; save one row for each angle"
        )


def are_projections(pages: np.ndarray) -> bool:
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
