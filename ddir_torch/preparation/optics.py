"""The point spread function of a fluorescence microscope.

It is the vectorial diffraction integral of Richards and Wolf (Proc. R. Soc. A 253, 1959), for
unpolarised light. A specimen of another index adds Gibson and Lanni's path difference and Fresnel's
coefficients. It is written out here because `psfmodels` is under the GPL, and `psf` is no longer
developed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ddir_torch.checks import check_positive

_AIRY_DIAMETER = 1.22  # in wavelengths over the numerical aperture
_FAINTEST = 2e-4  # of the peak: the kernel ends where it is fainter than this
_DEEPEST, _MOST_WAVES = 2000, 3  # in wavelengths; beyond these there is no focus to speak of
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
    sample_index: float | None = None,
    depth: float = 0.0,
    spherical: float = 0.0,
) -> np.ndarray:
    """A widefield or confocal PSF, with odd sides, a sum of 1, and its focus in the middle.

    All lengths are in one unit.

    Args:
        wavelength: the emission's. A confocal's excitation is taken to be the same.
        voxel_size: (z, y, x), or (y, x) for the focal plane alone.
        largest: a limit on the shape, along the same axes.
        index: the immersion medium's; by default air's, water's or oil's, as `na` suggests.
        pinhole: a confocal's, as a diameter in Airy units.
        sample_index: the specimen's, if it differs from `index`.
        depth: of the point under the coverslip. Negative if the planes run towards the coverslip.
        spherical: primary spherical aberration beyond that, in waves (root mean square).
    """
    index = usual_index(na) if index is None else index
    microscope = Microscope(na, wavelength, index, pinhole, sample_index, depth)
    return microscope.psfs(voxel_size, largest, [spherical])[0]


@dataclass(frozen=True)
class Microscope:
    """The arguments are those of `microscope_psf`."""

    na: float
    wavelength: float
    index: float
    pinhole: float | None = None
    sample_index: float | None = None
    depth: float = 0.0

    def __post_init__(self) -> None:
        for name in ("wavelength", "index", "pinhole", "sample_index"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        if not 0 < self.na < self.index:
            raise ValueError(
                f"the numerical aperture ({self.na:g}) must be above 0 and below the immersion "
                f"medium's refractive index ({self.index:g})"
            )
        if self.depth and self.sample_index is None:
            raise ValueError("depth changes the PSF only through sample_index; give that too")
        if not abs(self.depth) < _DEEPEST * self.wavelength:
            raise ValueError(
                f"a depth of {self.depth:g} is over {_DEEPEST} wavelengths; give both in one unit"
            )

    def psfs(
        self, voxel_size: Sequence[float], largest: Sequence[int], spherical: Sequence[float]
    ) -> np.ndarray:
        """One for each spherical aberration, on one grid."""
        if not (2 <= len(voxel_size) == len(largest) <= 3 and min(largest) >= 1):
            raise ValueError(
                f"voxel_size {tuple(voxel_size)} and largest {tuple(largest)} must both be "
                "(z, y, x) or both (y, x), and above 0"
            )
        for side in voxel_size:
            check_positive("voxel_size", side)
        if not (np.abs(spherical) <= _MOST_WAVES).all():
            raise ValueError(f"spherical is in waves, and must be within ±{_MOST_WAVES}")
        *axial, height, width = voxel_size
        *planes, rows, columns = ((length - 1) // 2 for length in largest)
        # On the axis the intensity falls as (z₀/z)², and off it the light is fainter still.
        deepest = self._depth_of_field / math.pi / math.sqrt(_FAINTEST)
        count = min(planes[0], math.ceil(deepest / axial[0])) if axial else 0
        depths = np.arange(-count, count + 1) * (axial[0] if axial else 0)
        resolution = self.wavelength / self.na
        spread = 10 * resolution + depths[-1] * self.na
        widest = min(math.hypot(rows * height, columns * width), spread)
        radii = np.arange(0, widest + height + width, resolution / 32)
        profiles = self._intensities(depths, radii, np.asarray(spherical, float))
        if self.pinhole is not None:
            radius = self.pinhole * _AIRY_DIAMETER * resolution / 2
            profiles *= [_through_pinhole(planes, radii, radius) for planes in profiles]

        lit = (profiles > _FAINTEST * profiles.max((1, 2), keepdims=True)).any(0)
        dark, radius = (lit | lit[::-1]).any(1).argmax(), radii[lit.any(0)][-1]
        y, x = (
            _points_in_pixels(min(most, math.ceil(radius / side)), side, resolution / 8)
            for most, side in ((rows, height), (columns, width))
        )
        quadrants = _in_pixels(profiles[:, dark : len(depths) - dark], radii[1], y, x)
        psfs = np.pad(quadrants, [(0, 0), (0, 0), (len(y) - 1, 0), (len(x) - 1, 0)], "reflect")
        psfs /= psfs.sum((1, 2, 3), keepdims=True)
        return psfs[:, 0] if not axial else psfs

    @property
    def _depth_of_field(self) -> float:
        return self.wavelength / (self.index - math.sqrt(self.index**2 - self.na**2))

    def _intensities(
        self, depths: np.ndarray, radii: np.ndarray, spherical: np.ndarray
    ) -> np.ndarray:
        """|I₀|² + 2|I₁|² + |I₂|², for each aberration, depth from its focus, and radius."""
        index, sample, wavenumber = self.index, self.sample_index, 2 * math.pi / self.wavelength
        sample = index if sample is None else sample
        # Rays focus within this distance of each other, but for those near the critical angle.
        astray = abs(self.depth * (index - sample)) * 3
        astray += self._depth_of_field * (1 + 30 * np.abs(spherical).max())
        # Gauss-Legendre quadrature needs a node for every two radians of the integrand's phase.
        phase = 2 * math.pi * (depths[-1] + astray) / self._depth_of_field
        nodes, weights = special.roots_legendre(
            32 + math.ceil((phase + wavenumber * radii[-1] * self.na) / 2)
        )
        angles = math.asin(self.na / index) * (nodes + 1) / 2
        sine, cosine = np.sin(angles), np.cos(angles)
        inner_sine = index / sample * sine
        inner_cosine = np.sqrt(1 - inner_sine**2 + 0j)  # evanescent beyond the critical angle
        s = 2 * index * cosine / (index * cosine + sample * inner_cosine)
        p = 2 * index * cosine / (sample * cosine + index * inner_cosine)
        factors = s + p * inner_cosine, math.sqrt(2) * p * inner_sine, s - p * inner_cosine

        squared = (index * sine / self.na) ** 2
        waves = spherical[:, None] * math.sqrt(5) * (6 * squared**2 - 6 * squared)
        path = abs(self.depth) * (sample * inner_cosine - index**2 / sample * cosine)
        pupils = weights * np.sqrt(cosine) * sine * np.exp(1j * wavenumber * path)
        pupils = pupils * np.exp(2j * math.pi * waves)
        slope = -1j * math.copysign(wavenumber * index, self.depth + 0.0) * cosine
        along = np.linspace(-astray, astray, 1 + 2 * math.ceil(4 * astray / self._depth_of_field))
        brightness = np.abs(pupils * factors[0] @ np.exp(np.outer(slope, along))) ** 2
        brightness = (brightness / brightness.max(1, keepdims=True)) ** 4
        pupils = pupils * np.exp(np.outer(brightness @ along / brightness.sum(1), slope))

        across = np.maximum(wavenumber * index * np.outer(sine, radii), 1e-8)
        j0, j1 = special.j0(across), special.j1(across)
        planes = (pupils[:, None] * np.exp(np.outer(depths, slope))).reshape(-1, len(slope))
        intensities = sum(
            (np.ascontiguousarray(part) @ bessel) ** 2
            for factor, bessel in zip(factors, (j0, j1, 2 * j1 / across - j0), strict=True)
            for part in ((planes * factor).real, (planes * factor).imag)
        )
        return np.reshape(intensities, (len(spherical), len(depths), len(radii)))


def _in_pixels(profiles: np.ndarray, step: float, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The mean of radial profiles (..., radii) over each pixel's points, interpolated linearly."""
    count, pixels = profiles.shape[-1], len(y) * len(x)
    places = np.hypot(y[:, None, :, None], x[None, :, None, :]).reshape(pixels, -1) / step
    below, share = np.divmod(np.minimum(places, count), 1)
    first = (below + (count + 2) * np.arange(pixels)[:, None]).astype(int).ravel()
    both = np.concatenate([first, first + 1]), np.concatenate([1 - share, share]).ravel()
    weights = np.bincount(*both, pixels * (count + 2)).reshape(pixels, -1)[:, :count]
    return (profiles @ weights.T).reshape(*profiles.shape[:-1], len(y), len(x))


def _through_pinhole(profiles: np.ndarray, radii: np.ndarray, pinhole_radius: float) -> np.ndarray:
    """The share of each point's image that a round pinhole lets through."""
    from scipy import signal  # slow to import

    step = 2 * radii[1]
    reach = max(1, math.ceil(pinhole_radius / step))
    across = step * np.arange(-reach, reach + 1)
    disc = np.clip((pinhole_radius - np.hypot(across[:, None], across)) / step + 0.5, 0, 1)
    along = step * np.arange(-reach, len(radii) // 2 + reach + 1)
    strip = np.hypot(across[:, None], along)
    passed = (signal.fftconvolve(np.interp(strip, radii, p), disc, "valid")[0] for p in profiles)
    return np.stack([np.interp(radii, along[reach:-reach], row) for row in passed])


def _points_in_pixels(reach: int, side: float, longest_step: float) -> np.ndarray:
    """Positions spread over each of the pixels 0 … reach, as (pixels, points)."""
    count = math.ceil(side / longest_step)
    return side * (np.arange(reach + 1)[:, None] + (np.arange(count) + 0.5) / count - 0.5)
