"""The computed PSF in a specimen of another index, and with spherical aberration."""

import numpy as np
import pytest

from ddir_torch.preparation.optics import microscope_psf


def test_the_axial_profile_is_gibson_and_lannis():
    na, oil, water, depth, z = 0.8, 1.515, 1.33, 100.0, np.arange(3000) * 0.01 + 105
    rho = (np.arange(2000) + 0.5) / 2000
    inside, outside = (np.sqrt(index**2 - (na * rho) ** 2) for index in (water, oil))
    path = depth * inside - z[:, None] * outside
    expected = abs(np.exp(2j * np.pi * path / 0.52) @ rho) ** 2
    options = {"index": oil, "sample_index": water, "depth": depth}
    axial = microscope_psf(na, 0.52, (0.1, 0.01, 0.01), (81, 3, 3), **options)[:, 1, 1]
    axial, expected = axial / axial.max(), expected / expected.max()
    near = expected.argmax() - 10 * axial.argmax() + np.arange(-10, 11)
    assert min(abs(expected[first::10][:81] - axial).max() for first in near) < 0.03
    assert abs(axial - axial[::-1]).max() > 0.1


def test_a_little_aberration_lowers_the_peak_as_marechal_says():
    plain, aberrated = (
        microscope_psf(0.3, 0.5, (0.1, 0.1), (201, 201), spherical=waves) for waves in (0, 0.05)
    )
    assert aberrated.max() / plain.max() == pytest.approx(np.exp(-((0.1 * np.pi) ** 2)), abs=0.02)


def test_a_matched_specimen_changes_nothing_and_a_negative_depth_mirrors():
    def psf(**options):
        return microscope_psf(1.4, 520, (200, 100, 100), (15, 21, 21), index=1.515, **options)

    np.testing.assert_allclose(psf(sample_index=1.515, depth=9000), psf(), atol=1e-8)
    deep, mirrored = (psf(sample_index=1.33, depth=depth) for depth in (5000, -5000))
    np.testing.assert_allclose(deep, mirrored[::-1], atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"depth": 5}, "sample_index"),
        ({"sample_index": 1.33, "depth": 5000}, "one unit"),
        ({"spherical": 40}, "waves"),
        ({"voxel_size": (0.1, 0.1)}, "must both be"),
        ({"wavelength": -1}, "wavelength"),
    ],
)
def test_bad_optics_are_named(change, message):
    optics = {"na": 1.2, "wavelength": 0.5, "voxel_size": (0.2, 0.1, 0.1), "largest": (9, 9, 9)}
    with pytest.raises(ValueError, match=message):
        microscope_psf(**optics | change)
