"""Interpolation makes neighbours share their noise. A plain disc must stay plain all the same."""

import numpy as np
import pytest
from scipy import ndimage

import ddir_torch as ddir
from benchmarks.phantoms import Phantom

RADII = np.hypot(*np.mgrid[-64:64, -64:64])


def specks(image, level):
    return ndimage.label((RADII < 45) & (abs(image / level - 1) > 0.1))[1]


def shifted(counts):
    return ndimage.shift(counts, 0.5, order=1, mode="nearest")


def turned(counts):
    return ndimage.rotate(counts, 7, reshape=False, order=1, mode="mirror")


def demosaiced(counts):
    """Bilinear, from a Bayer pattern."""
    colour = (np.indices(counts.shape) % 2).sum(0)
    rare, green = np.outer([1, 2, 1], [1, 2, 1]), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]])
    return np.stack(
        [
            ndimage.convolve(counts * (colour == number), taps / 4, mode="mirror")
            for number, taps in enumerate([rare, green, rare])
        ]
    )


MISREAD = pytest.mark.xfail(strict=True, reason="its noise reads far too low, and is amplified")


@pytest.mark.parametrize("interpolated", [shifted, turned, pytest.param(demosaiced, marks=MISREAD)])
def test_in_a_picture(interpolated):
    counts = np.random.default_rng(0).poisson(
        ndimage.gaussian_filter(100.0 + 100 * (RADII < 50), 2)
    )
    data = interpolated(counts.astype(np.float32))
    image = ddir.reconstruct(ddir.Blur(ddir.gaussian_psf(2.0), "open"), data).image
    assert max(specks(plane, 200) for plane in image.reshape(-1, 128, 128)) <= 1


def test_in_a_scan_that_was_shifted_to_its_axis():
    angles, disc = np.arange(180), Phantom(np.zeros((1, 3)), np.array([50]), np.array([0.01]))
    passed = np.exp(-disc.line_integrals(angles, 128, center=64.5))
    counts = np.random.default_rng(0).poisson(500 * passed)
    data = -np.log(ndimage.shift(counts / 500, (0, -0.5), order=1, mode="nearest"))
    result = ddir.reconstruct(ddir.Radon(128, angles, detectors=128), data.astype(np.float32))
    assert specks(result.image, 0.01) <= 1
    assert not result.faults
