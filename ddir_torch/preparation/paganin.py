"""Paganin's phase retrieval, for a sample of one material a short way before the detector.

The fringes make the transmission T into (1 − ℓ²∇²)T, with ℓ² = λ·z·(δ/β) / 4π for the wavelength λ
and the distance z. The filter undoes that in each projection.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from ..io.scans import Frames, Scan
from .projections import derived
from .sinograms import interpolated_gaps

_MILLIMETRES_AT_1_KEV = 1.239842e-6  # of the wavelength
_REACH = 7  # lengths, beyond which the filter has less than a thousandth of its weight
_ROUGH_HALO = 8


def filter_length(delta_beta: float, energy: float, distance: float, pixel_size: float) -> float:
    """ℓ in pixels, from keV and millimetres."""
    wavelength = _MILLIMETRES_AT_1_KEV / energy
    return math.sqrt(wavelength * distance * delta_beta / (4 * math.pi)) / pixel_size


def retrieved(scan: Scan, length: float, holds_counts: bool, *, is_rough: bool = False) -> Scan:
    """The same kind of values, without their fringes.

    A rough one takes few rows around each, so it is far quicker to read. It shows the geometry.
    """
    views = scan.views
    halo = min(math.ceil(_REACH * length) + 2, _ROUGH_HALO if is_rough else views.rows)

    def recipe(wanted: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        needed = np.unique((wanted[:, None] + np.arange(-halo, halo + 1)).clip(0, views.rows - 1))
        dark = _mean(scan.darks, needed, 0)
        beam = _mean(scan.flats, needed, 1) - dark if scan.flats else np.ones_like(dark)
        kept = np.searchsorted(needed, wanted)
        gaps = np.flatnonzero(np.diff(needed) > 1) + 1

        def make(block: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                passed = (block - dark) / beam if holds_counts else np.exp(-block)
            is_valid = np.isfinite(passed) & (passed >= 0) & (beam > 0)
            passed = interpolated_gaps(passed, is_valid, blank=1)
            passed = np.concatenate([_filtered(run, length) for run in np.split(passed, gaps)])[
                kept
            ]
            with np.errstate(all="ignore"):
                values = passed * beam[kept] + dark[kept] if holds_counts else -np.log(passed)
            return np.where(is_valid[kept], values, np.nan)

        return needed, make

    return replace(scan, views=derived(views, recipe, views.rows, views.cells))


def _mean(frames: Frames | None, rows: Sequence[int] | np.ndarray, default: float) -> np.ndarray:
    if frames is None:
        return np.full((len(rows), 1, 1), default, np.float32)
    total = sum(frames.read(list(rows), [n]).astype(np.float32) for n in range(frames.count))
    return np.asarray(total) / frames.count


def _filtered(block: np.ndarray, length: float) -> np.ndarray:
    """The cosine transform mirrors each edge, so no sample wraps around."""
    down, across = (np.pi * np.arange(n, dtype=np.float32) / n for n in block.shape[::2])
    spectrum = fft.dctn(block, axes=(0, 2))
    spectrum /= 1 + length**2 * (down[:, None, None] ** 2 + across**2)
    return np.asarray(fft.idctn(spectrum, axes=(0, 2), overwrite_x=True))
