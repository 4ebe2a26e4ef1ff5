"""The point spread function of a fluorescence microscope without aberration.

It is the vectorial diffraction integral of Richards and Wolf (Proc. R. Soc. A 253, 1959), for
unpolarised light and a specimen with the index of the immersion medium. It is written out here
because `psfmodels` is under the GPL, and `psf` is no longer developed.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import signal, special

_AIRY_DIAMETER = 1.22  # in wavelengths over the numerical aperture
_FAINTEST = 2e-4  # of the peak: the kernel ends where it is fainter than this
# The highest aperture sold for each medium, and its refractive index: air, water, oil.
_MEDIA = ((0.95, 1.0), (1.27, 1.333), (math.inf, 1.515))


def usual_index(na: float) -> float:
    """The refractive index of the thinnest medium for which such objectives are made."""
    return next(index for highest, index in _MEDIA if na <= highest)


def microscope_psf(
    na: float,
    wavelength: float,
    voxel_size: Sequence[float],
    largest: Sequence[int],
    *,
    index: float | None = None,
    pinhole: float | None = None,
) -> np.ndarray:
    """A widefield PSF or, with a `pinhole` diameter in Airy units, a confocal one.

    `wavelength` is the emission's, in the unit of `voxel_size`; a confocal's excitation is taken
    to be the same. `voxel_size` and the `largest` shape are (z, y, x), or (y, x) for the focal
    plane alone. The result has odd sides and a sum of 1.
    """
    index = usual_index(na) if index is None else index
    if not 0 < na < index:
        raise ValueError(
            f"the numerical aperture ({na:g}) must be above 0 and below the immersion medium's "
            f"refractive index ({index:g})"
        )
    *axial, height, width = voxel_size
    *planes, rows, columns = ((length - 1) // 2 for length in largest)
    # On the axis the intensity falls as (z₀/z)², and off it the light is fainter still.
    z0 = wavelength / (math.pi * (index - math.sqrt(index**2 - na**2)))
    deepest = z0 / math.sqrt(_FAINTEST)
    depths: np.ndarray = np.zeros(1)
    if axial:
        depths = axial[0] * np.arange(min(planes[0], math.ceil(deepest / axial[0])) + 1)
    resolution = wavelength / na
    widest = min(math.hypot(rows * height, columns * width), 10 * resolution + depths[-1] * na)
    radii = np.arange(0, widest + height + width, resolution / 32)
    profiles = _intensity(na, index, wavelength, depths, radii)
    if pinhole is not None:
        profiles *= _through_pinhole(profiles, radii, pinhole * _AIRY_DIAMETER * resolution / 2)

    lit = profiles > _FAINTEST * profiles[0, 0]
    profiles, radius = profiles[: np.flatnonzero(lit.any(1))[-1] + 1], radii[lit.any(0)][-1]
    y, x = (
        _points_in_pixels(min(most, math.ceil(radius / side)), side, resolution / 8)
        for most, side in ((rows, height), (columns, width))
    )
    distances = np.hypot(y[:, None, :, None], x[None, :, None, :])
    half = np.stack([np.interp(distances, radii, p, right=0).mean((2, 3)) for p in profiles])
    psf = np.concatenate([half[:0:-1], half]) if axial else half[0]
    return psf / psf.sum()


def _intensity(
    na: float, index: float, wavelength: float, depths: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """|I₀|² + 2|I₁|² + |I₂|² at each depth and radius."""
    wavenumber, aperture = 2 * math.pi * index / wavelength, math.asin(na / index)
    # Gauss-Legendre quadrature needs a node for every two radians of the integrand's phase.
    phase = wavenumber * (depths[-1] * (1 - math.cos(aperture)) + radii[-1] * na / index)
    nodes, weights = special.roots_legendre(32 + math.ceil(phase / 2))
    angles = aperture * (nodes + 1) / 2
    sine, cosine = np.sin(angles), np.cos(angles)
    waves = weights * np.sqrt(cosine) * sine * np.exp(1j * wavenumber * depths[:, None] * cosine)
    across = wavenumber * sine[:, None] * radii
    terms = enumerate((1 + cosine, math.sqrt(2) * sine, 1 - cosine))
    fields = [waves * factor @ special.jv(order, across) for order, factor in terms]
    return (np.abs(fields) ** 2).sum(0)


def _through_pinhole(profiles: np.ndarray, radii: np.ndarray, pinhole_radius: float) -> np.ndarray:
    """The share of each point's image that a round pinhole lets through."""
    step = 2 * radii[1]
    reach = max(1, math.ceil(pinhole_radius / step))
    across = step * np.arange(-reach, reach + 1)
    disc = np.clip((pinhole_radius - np.hypot(across[:, None], across)) / step + 0.5, 0, 1)
    along = step * np.arange(-reach, len(radii) // 2 + reach + 1)
    strip = np.hypot(across[:, None], along)
    passed = (signal.fftconvolve(np.interp(strip, radii, p), disc, "valid")[0] for p in profiles)
    return np.stack([np.interp(radii, along[reach:-reach], row) for row in passed])


def _points_in_pixels(reach: int, side: float, longest_step: float) -> np.ndarray:
    """Positions spread over each of the pixels −reach … reach, as (pixels, points)."""
    count = math.ceil(side / longest_step)
    return side * (np.arange(-reach, reach + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5)
