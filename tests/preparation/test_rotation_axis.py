import numpy as np
import pytest

from benchmarks.phantoms import random_phantom, with_detector_faults, with_photon_noise
from ddir_torch.preparation.rotation_axis import find_rotation_axis
from ddir_torch.preparation.turn import find_turn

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


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("angles", "cells", "center", "source", "radius"),
    [
        (np.arange(0, 360, 2), 72, 11.4, None, 52),
        (np.arange(0, 360, 2), 72, 58.8, 250, 52),
        (np.arange(0, 360, 6), 128, 67.3, 200, 52),
        (np.arange(0, 220, 2), 128, 60.6, 200, 52),
        (np.arange(0, 360, 2), 128, 61.2, 300, 100),
    ],
    ids=["half acquisition", "offset fan", "fan", "short scan", "interior fan"],
)
def test_each_geometry_with_a_faulty_detector(angles, cells, center, source, radius, seed):
    phantom = random_phantom(radius, seed, count=25)
    sinogram = phantom.line_integrals(angles, cells, center=center, source_distance=source)
    sinogram = with_detector_faults(with_photon_noise(sinogram, seed=seed), seed)
    assert find_rotation_axis(sinogram, angles, source) == pytest.approx(center, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("has_end", [False, True])
@pytest.mark.parametrize(
    ("stop", "cells", "center", "radius"),
    [(180, 128, 66.3, 52), (360, 128, 60.5, 52), (360, 72, 12.2, 52), (180, 128, 62, 100)],
)
def test_the_turn_is_recognised(stop, cells, center, radius, has_end, seed):
    angles = np.linspace(0, stop, 90 + has_end, endpoint=has_end)
    sinogram = random_phantom(radius, seed, count=25).line_integrals(angles, cells, center=center)
    np.testing.assert_allclose(find_turn(with_photon_noise(sinogram, seed=seed)).angles, angles)


@pytest.mark.parametrize("stop", [100, 140, 270])
def test_another_arc_is_not_taken_for_a_turn(stop):
    sinogram = sinogram_of_discs(np.linspace(0, stop, 90), 128, 64)
    with pytest.raises(ValueError, match="neither half a turn nor a full turn"):
        find_turn(sinogram)
