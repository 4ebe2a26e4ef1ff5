"""Fan beams, half acquisitions and wide samples, from exact line integrals through discs."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import ddir_torch as ddir
from benchmarks.measured import scanners
from benchmarks.measured.scans import field_of_view, psnr
from benchmarks.phantoms import Phantom, random_phantom, with_photon_noise


def disc(x, y, radius):
    return Phantom(np.array([[x, y, 0.0]]), np.array([float(radius)]), np.ones(1))


@pytest.mark.parametrize(
    ("angles", "cells", "center", "source"),
    [
        (np.arange(0, 222, 2), 64, 31.3, 100),
        (np.arange(300, 30, -2), 64, 33.0, 100),
        (np.arange(0, 360, 2), 40, 7.6, None),
        (np.arange(0, 361, 2), 40, 32.2, None),
        (np.arange(0, 360, 2), 40, 7.6, 100),
    ],
    ids=["short scan", "backwards", "axis on the left", "axis on the right", "offset fan"],
)
def test_fbp_counts_every_line_once(angles, cells, center, source):
    data = disc(4, -3, 22).line_integrals(angles, cells, center=center, source_distance=source)
    scanner = ddir.Radon.for_scan(data, angles, center=center, source_distance=source)
    [size] = set(scanner.shape)
    assert 64 <= size <= 66
    image = scanner.fbp(torch.tensor(data), "hann").numpy()
    assert np.abs(image[disc(4, -3, 18).image(size) == 1] - 1).max() < 0.03


@pytest.mark.parametrize("radius", [38, 55, 90])
def test_a_sample_wider_than_the_detector_has_no_rim_or_cupping(radius):
    angles = np.arange(0, 180, 3)
    data = torch.tensor(disc(2, 1, radius).line_integrals(angles, 64))
    scanner = ddir.Radon.for_scan(data, angles)
    assert scanner.sample_radius == pytest.approx(radius, rel=0.1)
    np.testing.assert_allclose(scanner.fbp(data)[field_of_view(64)], 1, atol=0.1)


def test_a_region_smaller_than_the_sample_is_that_part_of_the_slice():
    phantom, angles = random_phantom(28, count=6), np.arange(0, 180, 3)
    data = torch.tensor(with_photon_noise(phantom.line_integrals(angles, 64))).float()
    image = ddir.reconstruct(ddir.Radon.for_scan(data, angles, size=32), data).image
    assert psnr(image.numpy(), phantom.image(32)) > 27


@pytest.mark.parametrize(
    ("simulate", "size", "floor"),
    [
        (scanners.interior, 64, 27),
        (scanners.half_acquisition, 96, 32),
        (scanners.fan, 96, 32),
        (scanners.short_scan, 96, 32),
        (scanners.cone, 40, 35.5),
    ],
)
def test_the_command_finds_the_axis_and_the_field_of_view(simulate, size, floor, tmp_path):
    scan = simulate(5, size)
    image, status = scanners.restore(scan, tmp_path)
    assert status == "noise_level_reached"
    assert psnr(image, scan.truth, apart_from_mean=simulate is scanners.interior) > floor


def test_a_limited_angle_keeps_the_outline_that_no_ray_runs_along():
    phantom, angles = random_phantom(26, count=3), np.arange(0, 61, 1.5)
    data = torch.tensor(with_photon_noise(phantom.line_integrals(angles, 64))).float()
    image = ddir.reconstruct(ddir.Radon.for_scan(data, angles), data).image.numpy()
    body = ndimage.binary_fill_holes(image > 0.5 / 26)
    assert np.mean(body != (disc(0, 0, 26).image(64) > 0.5)) < 0.04


def test_a_wrong_axis_is_no_success():
    angles = np.arange(0, 360, 4)
    data = torch.tensor(with_photon_noise(random_phantom(26).line_integrals(angles, 64))).float()
    right, wrong = (
        ddir.reconstruct(ddir.Radon.for_scan(data, angles, center=center), data)
        for center in (32, 33)
    )
    assert right.converged
    assert not wrong.converged
    assert "rotation axis" in repr(wrong)


def test_angles_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"\(10, 20\).*\(12,\)"):
        ddir.Radon.for_scan(torch.rand(10, 20), np.arange(12) * 15)


def test_holes_beyond_the_field_of_view_do_not_spoil_the_start():
    scan = scanners.interior(1)
    data = torch.tensor(scan.values).float()
    image = ddir.reconstruct(ddir.Radon.for_scan(data, np.arange(180), center=62.6), data).image
    assert scanners.psnr(image.numpy(), scan.truth, apart_from_mean=True) > 32.5
