"""`ConeBeam` and FDK, against the closed forms for Gaussians and balls."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ddir_torch as ddir
from benchmarks.measured.scans import psnr
from benchmarks.phantoms import Phantom, random_phantom, with_photon_noise

ANGLES = np.array([0, 1, 30, 45, 90, 117.5, 180, 270, -20, 400])
TURN = np.arange(0, 360, 6)


def ball(x, y, z, radius):
    return Phantom(np.array([[x, y, z]], float), np.array([radius], float), np.ones(1))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 20), st.integers(1, 40), st.integers(1, 40)),
    detector=st.tuples(st.integers(1, 20), st.integers(1, 40)),
    place=st.tuples(st.floats(-0.5, 1.5), st.floats(0, 1)),
    spacing=st.sampled_from([0.6, 1, 2.5]),
    source=st.sampled_from([35, 400]),
    tall=st.booleans(),
)
def test_any_geometry_has_an_exact_adjoint(shape, detector, place, spacing, source, tall):
    (rows, cells), (center_row, center) = detector, np.multiply(place, np.subtract(detector, 1))
    options = {"rows": rows, "detectors": cells, "center": center, "center_row": center_row}
    cone = ddir.ConeBeam(
        shape, ANGLES, source_distance=source, spacing=spacing, tall=tall, **options
    )
    volume = torch.rand(cone.scene_shape).double()
    data = torch.rand(rows, len(ANGLES), cells).double()
    left, right = (cone(volume) * data).sum(), (volume * cone.adjoint(data)).sum()
    assert left.item() == pytest.approx(right.item(), rel=1e-12)


@pytest.mark.parametrize("source", [45, 300])
def test_it_gives_the_line_integrals_of_a_gaussian(source, device):
    cone = ddir.ConeBeam(40, ANGLES, source_distance=source, detector_distance=30, spacing=1.5)
    peak, width = np.array([5.0, -3.0, 7.0]), 3.0  # x to the right, y up, z through the slices
    z, down, x = np.indices(cone.shape) - 20
    volume = np.exp(-0.5 * np.sum((np.stack([x, -down, z], -1) - peak) ** 2, -1) / width**2)

    turn = np.exp(1j * np.deg2rad(ANGLES))[:, None]
    focus = -1j * source * turn
    across = (1.5 * (np.arange(cone.detectors) - cone.center) + 30j) * turn - focus
    heights = 1.5 * (np.arange(cone.rows) - cone.rows // 2)[:, None, None]
    rays = np.stack(np.broadcast_arrays(across.real, across.imag, heights), -1)
    to_peak = peak - np.stack([focus.real, focus.imag, 0 * focus.real], -1)
    miss = np.linalg.norm(np.cross(to_peak, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
    expected = width * math.sqrt(2 * math.pi) * np.exp(-0.5 * (miss / width) ** 2)
    found = cone(torch.tensor(volume, device=device)).cpu()
    np.testing.assert_allclose(found, expected, atol=0.03 * expected.max())
    np.testing.assert_allclose(found.sum((0, 2)), expected.sum((0, 2)), rtol=0.005)


def test_the_middle_row_is_the_fan_beam():
    beam = {"source_distance": 40, "detector_distance": 25, "detectors": 31, "center": 13.6}
    cone, volume = ddir.ConeBeam((9, 20, 23), ANGLES, **beam), torch.rand(9, 20, 23).double()
    expected = ddir.Radon((20, 23), ANGLES, **beam)(volume[4])
    torch.testing.assert_close(cone(volume)[cone.rows // 2], expected)


@pytest.mark.parametrize(
    ("angles", "cells", "center"),
    [(TURN, 40, 18.7), (np.arange(0, 225, 3), 40, 20), (np.arange(0, 360, 3), 27, 6.3)],
    ids=["full turn", "short scan", "half acquisition"],
)
def test_fdk_of_a_ball_is_one_inside_and_in_its_place(angles, cells, center):
    phantom = ball(4, -3, 3, 10)
    data = phantom.line_integrals(angles, cells, center=center, source_distance=70, rows=36)
    cone = ddir.ConeBeam.for_scan(data, angles, source_distance=70, center=center, size=40)
    volume = cone.fbp(torch.tensor(data), "hann").numpy()
    assert np.abs(volume[ball(4, -3, 3, 7).image(40, 36) == 1] - 1).max() < 0.04
    middle = np.argwhere(volume > 0.5).mean(0) - (17.5, 20, 20)
    np.testing.assert_allclose(middle, (3, -3, 4), atol=0.15)


def test_the_default_method_beats_fdk_from_few_views(device):
    phantom, angles = random_phantom(13, balls=True, count=5), TURN[::3]
    data = with_photon_noise(phantom.line_integrals(angles, 32, source_distance=64, rows=32))
    cone = ddir.ConeBeam.for_scan(data, angles, source_distance=64)
    data, truth = torch.tensor(data, device=device).float(), phantom.image(32, 32)
    result = ddir.reconstruct(cone, data)
    assert result.converged
    assert psnr(result.image.cpu().numpy(), truth) > psnr(cone.fbp(data).cpu().numpy(), truth) + 6


def test_a_sample_taller_than_the_cone_keeps_its_end_slices():
    phantom = ball(1, 2, 0, 12)
    data = with_photon_noise(phantom.line_integrals(TURN, 32, source_distance=40, rows=10) / 12)
    cone = ddir.ConeBeam.for_scan(data, TURN, source_distance=40)
    volume = 12 * ddir.reconstruct(cone, torch.tensor(data).float()).image.numpy()
    assert volume.shape == (10, 32, 32)
    assert np.abs(volume[ball(1, 2, 0, 9).image(32, 10) == 1] - 1).max() < 0.1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"source_distance": None}, "use Radon"),
        ({"source_distance": 5}, "source_distance 5"),
        ({"shape": (8, 8)}, r"\(D, H, W\)"),
        ({"rows": 0}, "rows.* 0"),
        ({"center_row": math.nan}, "center_row"),
        ({"sample_radius": 40}, "reaches the source"),
    ],
)
def test_bad_geometry_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        ddir.ConeBeam(**{"shape": 8, "angles_deg": ANGLES, "source_distance": 30} | arguments)


def test_data_with_its_views_first_is_refused():
    cone = ddir.ConeBeam(8, ANGLES, source_distance=30, rows=7, detectors=9)
    with pytest.raises(ValueError, match=r"7 rows, 10 angles.*\(rows, angles, cells\)"):
        cone.fbp(torch.rand(10, 7, 9))
