"""Beam hardening: the polynomial c₁p + c₂p² + … that makes measured line integrals p linear.

FBP is linear, so the corrected slice is the same sum of the slices of p, p² and p³. The
coefficients are those under which the main material has one value throughout.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Polynomial
from scipy import ndimage

from ..operators.radon import Radon
from ..operators.redundancy import covered_arc
from .beam import Beam
from .projections import to_binned
from .rotation_axis import without_spikes
from .sinograms import Sinogram

_DEGREE = 3
_CELLS, _VIEWS = 96, 180  # at least, in the slices that are compared
_FEWEST_CELLS, _LEAST_ARC_DEG = 16, 170
_EDGE = 0.035  # of the sample's value for each pixel; cupping is less steep, except at the rim
_LEAST_FLAT = 0.25  # of the sample, which is used even if it is steeper
_OUTLYING = 5  # median deviations
_EXPLAINED = 0.5  # of the variance of the main material
_LEAST_CUPPING = 0.01
_REWEIGHTINGS = 12


class Hardening(NamedTuple):
    """cupping: by how much more the rim's value is than the thickest part's, as a share."""

    coefficients: tuple[float, ...] = (1.0,)
    cupping: float = 0.0


def linearised(sinogram: Sinogram, coefficients: Sequence[float]) -> Sinogram:
    curve, (values, valid, photons) = Polynomial([0, *coefficients]), sinogram
    slopes = curve.deriv()(ndimage.uniform_filter1d(without_spikes(values), 3))
    if (slopes[valid] <= 0).mean() > 0.01:
        raise ValueError(
            f"the polynomial of --beam-hardening falls within its line integrals, which reach "
            f"{values.max():.3g}; give the coefficients of p, p², … in that order"
        )
    photons = None if photons is None else photons / slopes.clip(0.1 * slopes.max()) ** 2
    return Sinogram(curve(values), valid, photons)


def find_hardening(
    sinograms: np.ndarray, angles: np.ndarray, center: float, beam: Beam
) -> Hardening | None:
    """From (slices, angles, cells). None if the sample has too little that is uniform."""
    unit = float(np.abs(sinograms).max()) or 1
    sinograms = sinograms / unit
    if (slices := _slices_of_powers(sinograms, angles, center, beam)) is None:
        return None
    plain = slices[0]
    if (brightest := np.percentile(plain, 99.9)) <= 0:
        return None
    level = np.median(plain[plain > 0.15 * brightest])
    body = plain > 0.5 * level
    edges = ndimage.maximum_filter(np.hypot(*np.gradient(plain, axis=(1, 2))), (1, 3, 3))
    is_flat = body & (edges <= max(_EDGE * level, np.quantile(edges[body], _LEAST_FLAT)))
    values = slices[:, is_flat]
    left = values[0] - np.median(values[0])
    for _ in range(_REWEIGHTINGS):  # other materials and small features lose their say
        spread = _OUTLYING * np.median(np.abs(left)) + 1e-12 * level
        weights = (1 - (left / spread) ** 2).clip(0) ** 2
        means = np.average(values, 1, weights)
        offsets = values - means[:, None]
        coefficients = np.linalg.lstsq(offsets * weights @ offsets.T, means)[0]
        coefficients *= means[0] / (coefficients @ means)  # the mean stays, or 0 would fit best
        left = coefficients @ offsets

    def broad(offsets: np.ndarray) -> np.ndarray:
        """Without the noise."""
        sums = np.zeros((2, *plain.shape))
        sums[:, is_flat] = weights * offsets, weights
        sums = ndimage.gaussian_filter(sums, plain.shape[-1] / 32, axes=(2, 3))[:, is_flat]
        return np.asarray(np.divide(*sums[:, weights > 0.5]))

    before, after = broad(offsets[0]), broad(left)
    if after.var() > (1 - _EXPLAINED) * before.var() or coefficients[0] <= 0:
        return None if after.std() > _LEAST_CUPPING * level else Hardening()
    curve = Polynomial([0, *coefficients / coefficients[0]])
    cupping = float(1 - np.divide(*np.percentile(means[0] + before - after, [1, 99])))
    reached = np.linspace(0, np.percentile(sinograms, 99.9), 32)
    if cupping < _LEAST_CUPPING or curve(reached[-1]) < reached[-1]:
        return Hardening()
    if curve.coef[2] < 0 or curve.deriv()(reached).min() <= 0:
        return None  # no spectrum does that, so it is the sample's own
    in_own_units = coefficients / coefficients[0] / unit ** np.arange(_DEGREE)
    return Hardening(tuple(float(f"{c:.4g}") for c in in_own_units), cupping)


def _slices_of_powers(
    sinograms: np.ndarray, angles: np.ndarray, center: float, beam: Beam
) -> np.ndarray | None:
    """(powers, slices, size, size), binned. None where lost rays would cup the slices too."""
    factor, every = max(1, sinograms.shape[-1] // _CELLS), max(1, len(angles) // _VIEWS)
    values = torch.from_numpy(without_spikes(sinograms[:, ::every])).float()
    powers = torch.stack([values**power for power in range(1, _DEGREE + 1)])
    powers = torch.nn.functional.avg_pool2d(powers, (1, factor))
    lengths = beam._replace(cell_size=beam.cell_size * factor)._asdict()
    scanner = Radon.for_scan(
        powers[0], angles[::every], center=to_binned(center, factor), **lengths
    )
    is_short = covered_arc(scanner.angles_deg.deg2rad()) < np.radians(_LEAST_ARC_DEG)
    if scanner.sample_radius or is_short or scanner.detectors < _FEWEST_CELLS:
        return None
    slices = scanner.fbp_of_any_arc(powers, "hann").double().numpy()
    line = np.arange(slices.shape[-1]) - slices.shape[-1] // 2
    in_view = np.hypot(line[:, None], line) < slices.shape[-1] / 2 - 1
    return np.asarray(slices * in_view)
