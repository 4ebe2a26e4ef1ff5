"""Which scans count as sharper than pixels, and the banded fit against dense algebra."""

import numpy as np
import pytest
import torch
from skimage import data, transform

import ddir_torch as ddir
from benchmarks.phantoms import random_phantom, with_photon_noise
from ddir_torch.estimation.detector.faults import mend
from ddir_torch.estimation.detector.neighbours import running_median, windows
from ddir_torch.estimation.detector.sharp_edges import SharpEdges
from ddir_torch.estimation.detector.sparse_fit import evidence
from ddir_torch.fidelity.measurement import Measurement


def spill_of(scanner, values, noise):
    values = torch.as_tensor(values).float()[None, None]
    measurement = Measurement(values).with_noise(torch.tensor(noise))
    return SharpEdges().calibrate(scanner, measurement, values)[0].spill


def test_exact_rays_are_sharp_in_a_thin_slab_too():
    angles = np.arange(0, 360, 7.5)
    rays = random_phantom(27, balls=True).line_integrals(angles, 64, source_distance=192, rows=64)
    part, rows = ddir.ConeBeam.for_scan(rays, angles, source_distance=192).slab(26, 38)
    assert spill_of(part, with_photon_noise(rays)[rows], 0.02) > 0.12


@pytest.mark.parametrize("picture", [data.shepp_logan_phantom, data.camera, data.text])
def test_projected_pixels_are_not(picture):
    radon = ddir.Radon(64, np.arange(0, 180, 4))
    clean = radon(torch.tensor(transform.resize(picture(), (64, 64))))
    noise = 0.01 * float(clean.mean())
    assert spill_of(radon, clean + noise * torch.randn_like(clean), noise) is None


def test_the_evidence_equals_the_dense_formula_where_one_block_holds_the_signal():
    length, taps = 8, 3
    signal, shapes = torch.randn(1, length).double(), torch.randn(2, taps).double()
    variances = torch.rand(1, length + taps - 1, 2).double()
    copies = torch.zeros(length + taps - 1, 2, length + 2 * taps - 2).double()
    for start, copy in enumerate(copies):
        copy[:, start : start + taps] = shapes
    copies = copies[..., taps - 1 : 1 - taps].flatten(0, 1)
    solved = copies @ (copies.T * variances.flatten() @ copies).inverse()
    pulls, weights = evidence(signal, shapes, variances)
    torch.testing.assert_close(pulls.flatten(), solved @ signal[0])
    torch.testing.assert_close(weights.flatten(), (solved * copies).sum(1))


@pytest.mark.parametrize("size", [3, 5, 7])
def test_the_quick_running_median_equals_sorting(size):
    values = torch.randn(2, 200, 101).mT
    assert torch.equal(running_median(values, size), windows(values, size).median(-1).values)


@pytest.mark.parametrize("shape", [(8, 16), (9, 33), (25, 17)])
def test_a_blank_or_broken_scan_shows_no_fault_and_spares_its_batch_mate(shape):
    views, cells = shape
    radon = ddir.Radon(10, np.arange(views) * 7, detectors=cells)
    scans = torch.randn(4, 1, *shape) / 100 + torch.linspace(1, 2, cells)
    scans[0], scans[1], scans[2, 0, 3, 3] = 0, 5, torch.nan
    scans[3, ..., 7] += 0.15
    found = mend(radon, scans)
    assert torch.equal(found.data[:2], scans[:2])
    assert not any(mask[:2].any() for mask in found.faults.values())
    assert found.faults["stripes"][3].nonzero()[:, -1].tolist() == [7]
    torch.testing.assert_close(found.data[3:], mend(radon, scans[3:]).data)
