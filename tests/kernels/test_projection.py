"""The projectors' kernels against their plain torch form, at awkward sizes and borders."""

import pytest
import torch

import ddir_torch as ddir
from ddir_torch.kernels import dispatch
from ddir_torch.kernels.projection import reference

ANGLES = [0, 1e-7, 13, 45, 90, 135, 180, 222, 270, 16739]
CONE = {"source_distance": 30, "detector_distance": 20}
SMALL = {
    "one pixel": lambda: ddir.Radon(1, ANGLES),
    "fine cells": lambda: ddir.Radon((3, 19), ANGLES[::2], spacing=0.4, detectors=11, center=3.7),
    "near source": lambda: ddir.Radon(4, ANGLES[::3], source_distance=3.1, detectors=7),
    "wide cone": lambda: ddir.ConeBeam(
        (2, 4, 7), ANGLES[2::3], source_distance=6, rows=3, detectors=5, center_row=1.7
    ),
}
LARGE = {
    "several tiles": lambda: ddir.Radon((261, 130), ANGLES),
    "coarse cells": lambda: ddir.Radon((20, 175), ANGLES, detectors=31, center=12.7, spacing=2.3),
    "fan": lambda: ddir.Radon(133, ANGLES, source_distance=100, detectors=150, axis=(65.5, 67)),
    "cone": lambda: ddir.ConeBeam((37, 9, 35), ANGLES[::2], detectors=40, rows=21, **CONE),
    "flat cone": lambda: ddir.ConeBeam((1, 33, 5), ANGLES, rows=2, spacing=2, **CONE),
    "tall cone": lambda: ddir.ConeBeam(
        6, ANGLES, tall=True, sample_radius=7, center_row=-2, **CONE
    ),
}


def assert_matches_reference(scanner, kernels, count, dtype, device="cpu"):
    images = torch.rand(count, *scanner.scene_shape, dtype=dtype)
    with dispatch.using("torch"):
        data = torch.rand_like(scanner(images))
    calls = (scanner, images), (scanner.adjoint, data), (scanner.initial_guess, data)
    for call, x in calls:
        with dispatch.using("torch"):
            expected = call(x.double())
        with dispatch.using(kernels):
            found = call(x.to(device)).cpu()
        allowed = 2e-4 if dtype is torch.float32 else 1e-11
        assert (found - expected).abs().max() <= allowed * expected.abs().max()
    assert not any(
        choice.failed for job in dispatch.JOBS.values() for choice in job._choices.values()
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", SMALL | LARGE)
def test_the_devices_own_kernels(name, dtype, device):
    scanner = (SMALL | LARGE)[name]()
    count = 2 if isinstance(scanner, ddir.ConeBeam) else 9  # a vector of planes and a lone one
    assert_matches_reference(scanner, "auto", count, dtype, device)


@pytest.mark.parametrize("name", SMALL)
def test_the_triton_kernels(name):
    pytest.importorskip("triton")
    device = "cuda" if torch.cuda.is_available() else "cpu"
    assert_matches_reference(SMALL[name](), "triton", 1, torch.float64, device)


def test_a_launch_too_large_for_rocm_is_made_in_parts(monkeypatch):
    pytest.importorskip("triton")
    from ddir_torch.kernels import launch
    from ddir_torch.kernels.projection import gpu

    assert gpu._MOST_PROGRAMS * 256 < 2**32
    counts, start = [], launch._start
    monkeypatch.setattr(gpu, "_MOST_PROGRAMS", 1)
    monkeypatch.setattr(launch, "_start", lambda *call: (counts.append(call[1]), start(*call)))
    cone = ddir.ConeBeam((9, 2, 2), [30], source_distance=9, rows=3, detectors=3, spacing=3)
    assert_matches_reference(
        cone, "triton", 1, torch.float64, "cuda" if torch.cuda.is_available() else "cpu"
    )
    assert set(counts) == {1}


def test_the_reference_writes_a_large_volume_no_more_than_it_has_samples(monkeypatch):
    monkeypatch.setattr(reference, "_SAMPLES_AT_ONCE", 100)
    cone = ddir.ConeBeam(16, ANGLES, source_distance=40)
    data = torch.rand(1, cone.rows, len(ANGLES), cone.detectors)
    pieces = len(list(reference._sample_grids(cone.angles_deg, cone._scan, data)))
    assert 1 < pieces <= 2 * data.numel() * cone._scan.steps / 16**3


@pytest.mark.parametrize("name", ["several tiles", "cone"])
def test_threads_do_not_change_a_bit(name):
    scanner, before, results = LARGE[name](), torch.get_num_threads(), []
    images = torch.rand(scanner.shape)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(scanner.adjoint(scanner(images)))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


def test_a_partly_filled_vector_of_planes_keeps_a_nan_to_its_plane():
    scanner, images = ddir.Radon(20, ANGLES), torch.rand(15, 20, 20)
    images[3, 5, 5] = torch.nan
    together = scanner.adjoint(scanner(images))
    for plane in (2, 4, 14):
        torch.testing.assert_close(together[plane], scanner.adjoint(scanner(images[plane])))
