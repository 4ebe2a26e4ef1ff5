import numpy as np
import pytest

from ddir_torch.operators.rotation_axis import find_rotation_axis

DISCS = [(4, -6, 40, 1.0), (15, 8, 9, 2.0), (-18, -3, 6, 1.5), (2, 22, 4, 3.0)]  # x, y, r, value


def sinogram_of_discs(angles, cells, center, scale=1.0):
    """Exact chord lengths, with 1% noise."""
    theta, position = np.radians(angles)[:, None], (np.arange(cells) - center) / scale
    sinogram = 0
    for x, y, radius, value in DISCS:
        distance = position - x * np.cos(theta) - y * np.sin(theta)
        sinogram = sinogram + 2 * value * np.sqrt((radius**2 - distance**2).clip(min=0))
    return sinogram + np.random.default_rng(0).normal(0, 0.01 * sinogram.max(), sinogram.shape)


@pytest.mark.parametrize("center", [64, 57.3, 70.5])
@pytest.mark.parametrize(
    "angles",
    [
        np.arange(0, 180.0),
        np.arange(0, 360.0, 12),
        np.arange(60, -61.0, -2),
        np.arange(0, 180.0, 9),
    ],
)
def test_an_object_in_view(angles, center):
    sinogram = sinogram_of_discs(angles, 128, center)
    drifting_air = np.linspace(1, 4, 128)
    assert find_rotation_axis(sinogram + drifting_air, angles) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize("center", [64, 51.3, 80.5])
@pytest.mark.parametrize(
    "angles",
    [np.arange(0, 180.0), np.arange(0, 181.0), np.arange(0, 360.0, 2), np.arange(90, -90, -1)],
)
def test_an_object_wider_than_the_detector(angles, center):
    sinogram = sinogram_of_discs(angles, 128, center, scale=2.5)
    assert find_rotation_axis(sinogram, angles) == pytest.approx(center, abs=0.3)


def test_scans_that_do_not_show_their_axis_are_refused():
    angles = np.arange(0, 120.0)
    with pytest.raises(ValueError, match=r"wider than the detector.*119°"):
        find_rotation_axis(sinogram_of_discs(angles, 128, 64, scale=2.5), angles)
    with pytest.raises(ValueError, match="radians"):
        find_rotation_axis(sinogram_of_discs(angles, 128, 64), np.radians(angles))
    with pytest.raises(ValueError, match="blank"):
        find_rotation_axis(np.zeros((120, 128)), angles)
    with pytest.raises(ValueError, match=r"\(128, 120\) does not fit 120 angles"):
        find_rotation_axis(np.ones((128, 120)), angles)
