"""Stripes, bad cells, zingers and drift, added to exact line integrals through discs."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import transform
from skimage.data import shepp_logan_phantom

import ddir_torch as ddir
from benchmarks.measured.scans import psnr
from benchmarks.phantoms import Phantom, random_phantom, with_detector_faults, with_photon_noise
from ddir_torch.estimation.detector.faults import DetectorFaults, Offsets, mend
from ddir_torch.fidelity.measurement import Measurement
from ddir_torch.preparation.sinograms import from_counts

SIZE, CENTER, ANGLES = 96, 49.3, np.arange(0, 180, 2)
SCANNER = ddir.Radon(SIZE, ANGLES, detectors=SIZE, center=CENTER)
PHANTOM = random_phantom(40, 7, count=8)


def scan_of(phantom, seed=0):
    return with_photon_noise(phantom.line_integrals(ANGLES, SIZE, center=CENTER), seed=seed)


def with_tube(phantom, radius, wall):
    """Twice as dense as the body, and centred on the axis."""
    centres, density = np.vstack([phantom.centres, np.zeros((2, 3))]), phantom.values[0]
    radii = [*phantom.radii, radius + wall, radius]
    return Phantom(centres, np.array(radii), np.array([*phantom.values, density, -density]))


def solve(values, **options):
    return ddir.reconstruct(SCANNER, torch.tensor(values).float(), **options)


def calibrated(values):
    data = torch.tensor(values).float()[None, None]
    return DetectorFaults().calibrate(SCANNER, Measurement(data), data)[1]


def cells_in(mask):
    return set(mask.reshape(-1, SIZE).any(0).nonzero().ravel().tolist())


@cache
def clean_score():
    return psnr(solve(scan_of(PHANTOM)).image.numpy(), PHANTOM.image(SIZE))


def full_stripes(values):
    values[:, [20, 33, 52, 70]] += [0.05, -0.06, 0.04, 0.08]


def partial_stripes(values):
    values[30:60, 35] += 0.15
    values[:25, 62] -= 0.15


def drifting_stripe(values):
    values[:, 40] += np.linspace(0, 0.25, len(values))


def dead_cells(values):
    values[:, [30, 66, 67]] = np.random.default_rng(0).uniform(3.5, 4.5, (len(values), 3))


def zingers(values):
    values[[5, 31, 32, 77], [40, 15, 70, 51]] = -0.7


def beam_drift(values):
    values += np.linspace(0, 0.1, len(values))[:, None]


@pytest.mark.parametrize(
    ("damage", "names", "cells"),
    [
        (full_stripes, ["stripes"], {20, 33, 52, 70}),
        (partial_stripes, ["stripes", "bad cells"], {35, 62}),
        (drifting_stripe, ["stripes", "bad cells"], {40}),
        (dead_cells, ["bad cells"], {30, 66, 67}),
        (zingers, ["zingers"], {15, 40, 51, 70}),
        (beam_drift, ["drifting views"], None),
    ],
)
def test_each_fault_is_named_and_does_little_harm(damage, names, cells):
    values = scan_of(PHANTOM)
    damage(values)
    result = solve(values)
    assert result.converged
    assert set(result.faults) <= set(names)
    if cells:
        assert set().union(*map(cells_in, result.faults.values())) == cells
    else:
        assert result.faults["drifting views"].sum() > len(ANGLES) / 2
    assert psnr(result.image.numpy(), PHANTOM.image(SIZE)) > clean_score() - 0.5


def test_all_faults_at_once(device):
    data = torch.tensor(with_detector_faults(scan_of(PHANTOM), 7), device=device).float()
    result = ddir.reconstruct(SCANNER, data)
    assert result.converged
    assert psnr(result.image.cpu().numpy(), PHANTOM.image(SIZE)) > clean_score() - 1.5


@pytest.mark.parametrize("cell", [0, 8, 90, 95], ids=["first", "in the air", "at the rim", "last"])
def test_a_stripe_that_an_end_or_an_edge_hides_does_little_harm(cell):
    values = scan_of(PHANTOM)
    values[:, [20, 26, 33, 45, 52, 70, 78]] += [0.05, 0.04, -0.06, -0.05, 0.04, 0.08, -0.04]
    values[:, cell] += 0.06
    assert psnr(solve(values).image.numpy(), PHANTOM.image(SIZE)) > clean_score() - 0.6


@pytest.mark.parametrize("seed", range(10, 16))
def test_a_clean_scan_is_left_alone(seed):
    values = scan_of(random_phantom(40, seed), seed)
    measurement = calibrated(values)
    assert not any(mask.any() for mask in measurement.faults.values())
    np.testing.assert_allclose(measurement.data[0, 0], values, atol=0.003)


@pytest.mark.parametrize(("radius", "wall"), [(12, 1), (21.4, 2), (30, 4), (0, 2)])
@pytest.mark.parametrize("has_stripes", [False, True])
def test_a_tube_centred_on_the_axis_survives(radius, wall, has_stripes):
    body = random_phantom(40, 7, count=2)
    phantom = with_tube(body, radius, wall)
    values = scan_of(phantom)
    if has_stripes:
        values[:, [5, 23, 33, 56, 74]] += [0.05, -0.06, 0.04, 0.08, -0.04]
    tube = phantom.image(SIZE) - body.image(SIZE)
    found = solve(values).image.numpy() - body.image(SIZE)
    assert found[tube > 0].sum() == pytest.approx(tube.sum(), rel=0.2)


ON_THE_WALL = pytest.mark.xfail(strict=True, reason="a stripe on the wall itself stays: 2.6 dB")


@pytest.mark.parametrize("seed", [pytest.param(0, marks=ON_THE_WALL), 1, 2, 3])
def test_a_thin_tube_with_all_faults_loses_little(seed):
    phantom = with_tube(PHANTOM, 21.4, 1.5)
    clean, truth = scan_of(phantom), phantom.image(SIZE)
    score = psnr(solve(with_detector_faults(clean, seed)).image.numpy(), truth)
    assert score > psnr(solve(clean).image.numpy(), truth) - 1.5


def test_a_band_of_cells_is_mended_whole():
    clean = scan_of(PHANTOM)
    band = 0.06 * (np.abs(np.arange(SIZE) - 30.5) < 3)
    np.testing.assert_allclose(calibrated(clean + band).data[0, 0], clean, atol=0.012)


@pytest.mark.parametrize("blur", [0.7, 2.5])
def test_noise_that_a_scintillator_blurred_is_no_drift_and_no_stripe(blur):
    for seed in range(3):
        values = with_photon_noise(
            random_phantom(40, count=0).line_integrals(ANGLES, SIZE, center=CENTER), 500, seed
        )
        values = -np.log(ndimage.gaussian_filter1d(np.exp(-values), blur))
        assert set(calibrated(values).faults) <= {"zingers"}


def test_given_the_span_each_row_is_mended_by_itself():
    rows = np.stack([with_detector_faults(k * scan_of(PHANTOM, k), k) for k in (1, 2)])
    rows = torch.tensor(rows).float()[None]
    together, alone = mend(SCANNER, rows, 4.0), mend(SCANNER, rows[:, :1], 4.0)
    torch.testing.assert_close(together.data[:, :1], alone.data)


@pytest.mark.parametrize(("size", "views"), [(48, 45), (64, 30), (128, 60)])
def test_a_thin_skull_is_changed_by_less_than_its_noise(size, views):
    radon = ddir.Radon(size, np.arange(views) * 180 / views)
    head = torch.tensor(transform.resize(shepp_logan_phantom(), (size, size))).float()
    noisy, delta = ddir.add_noise(radon(head)[None, None], 0.01)
    found = mend(radon, noisy)
    assert found is None or (found.data - noisy).norm() < delta


def test_a_straight_edge_is_no_stripe():
    slab = torch.zeros(SIZE, SIZE)
    slab[20:76, 30:33] = slab[60:62, 15:80] = 0.03
    values = with_photon_noise(SCANNER(slab).numpy())
    np.testing.assert_allclose(calibrated(values).data[0, 0], values, atol=0.02)


def test_the_order_of_the_views_does_not_matter():
    values = with_detector_faults(scan_of(PHANTOM))
    order = np.random.default_rng(0).permutation(len(ANGLES))
    shuffled = ddir.Radon(SIZE, ANGLES[order], detectors=SIZE, center=CENTER)
    data = torch.tensor(values[order]).float()[None, None]
    found = DetectorFaults().calibrate(shuffled, Measurement(data), data)[1]
    torch.testing.assert_close(found.data, calibrated(values).data[..., order, :])


def test_a_faulty_slice_does_not_change_its_batch_mate():
    values = scan_of(PHANTOM)
    together = solve(np.stack([values, with_detector_faults(values)])[:, None]).image
    assert ddir.relative_error(together[0, 0], solve(values).image) < 2e-3


def test_a_cells_offset_is_eliminated_as_its_gaussian_prior_says_but_a_broad_one_stays():
    views, cells, variance, noise = 3, 64, 0.4, 0.3
    weights = (torch.rand(1, 1, views, 1).double() + 0.5).expand(1, 1, views, cells)
    measurement = Measurement(torch.zeros_like(weights), weights).with_noise(torch.tensor(noise))
    measurement = DetectorFaults(weights[..., :1, :] * 0 + variance).reweight(measurement, None)
    assert isinstance(measurement.nuisance, Offsets)
    place = torch.arange(cells).double()
    broad = torch.exp(-(((place - 32) / 12) ** 2)).expand_as(weights)
    covariance = (1 / weights[0, 0, :, 0]).diag() + variance / noise**2
    expected = covariance.inverse().sum() * (broad[0, 0, 0] ** 2).sum()
    assert measurement.misfit(broad * (-1) ** place).item() == pytest.approx(
        expected.item(), rel=0.2
    )
    assert measurement.misfit(broad) > 0.85 * (weights * broad**2).sum()


def test_the_offsets_map_is_self_adjoint_and_only_shrinks():
    weights = torch.rand(1, 1, 5, 20).double()
    measurement = Measurement(0 * weights, weights).with_noise(torch.tensor(0.1))
    faults = DetectorFaults(torch.rand(1, 1, 1, 20).double(), torch.ones(1, 1, 1, 1).double())
    remove = faults.reweight(measurement, None).nuisance.remove
    matrix = remove(torch.eye(100).double().view(100, 1, 5, 20)).view(100, 100)
    torch.testing.assert_close(matrix, matrix.T)
    assert 0 < torch.linalg.eigvalsh(matrix).min() < torch.linalg.eigvalsh(matrix).max() < 1 + 1e-9


def test_counts_weight_each_ray_by_its_photons():
    integrals = 2 * PHANTOM.line_integrals(ANGLES, SIZE)
    flat = np.linspace(5000, 20000, SIZE)
    sinogram = from_counts(np.random.default_rng(0).poisson(flat * np.exp(-integrals)), flat)
    weighted = (sinogram.values - integrals) * np.sqrt(sinogram.weights)
    air, thick = integrals == 0, integrals > 3
    assert weighted[thick].std() == pytest.approx(weighted[air].std(), rel=0.15)
