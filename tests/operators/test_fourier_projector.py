"""`Radon(projector="fourier")` against closed forms, and its kernels against plain torch."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import ddir_torch as ddir
from benchmarks.measured.scans import psnr
from benchmarks.phantoms import Phantom, random_phantom, with_photon_noise
from ddir_torch.kernels import dispatch
from ddir_torch.operators.fbp import WINDOWS

ANGLES = np.array([0, 1e-7, 13, 45, 90, 135, 180, 222, 270, -16739])


def fourier(shape, angles=ANGLES, **geometry):
    return ddir.Radon(shape, angles, projector="fourier", **geometry)


@pytest.mark.parametrize(
    "geometry",
    [
        {},
        {"spacing": 0.4},
        {"spacing": 2.3},
        {"detectors": 30, "center": 4.3, "axis": (20.2, 41.5)},
    ],
)
def test_it_gives_the_line_integrals_of_a_gaussian(geometry, device):
    radon, width = fourier((57, 70), **geometry), 3.0
    down, right = np.indices(radon.shape)
    image = np.exp(-0.5 * ((down - 17) ** 2 + (right - 52) ** 2) / width**2)
    (row, column), turn = geometry.get("axis", (28, 35)), np.deg2rad(ANGLES)[:, None]
    offsets = (np.arange(radon.detectors) - radon.center) * geometry.get("spacing", 1)
    miss = offsets - (52 - column) * np.cos(turn) + (17 - row) * np.sin(turn)
    blurred = width**2 + 1 / 6  # by linear interpolation
    expected = width**2 * math.sqrt(2 * math.pi / blurred) * np.exp(-0.5 * miss**2 / blurred)
    found = radon(torch.tensor(image, device=device)).cpu()
    np.testing.assert_allclose(found, expected, atol=0.004 * expected.max())


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    shape=st.tuples(st.integers(1, 80), st.integers(1, 80)),
    cells=st.integers(1, 90),
    place=st.floats(0, 1),
    spacing=st.sampled_from([0.3, 1, 1.04, 2.5]),
    views=st.sampled_from([1, 37]),
)
def test_any_geometry_has_an_exact_adjoint_and_matches_plain_torch(
    shape, cells, place, spacing, views
):
    angles = np.resize(ANGLES, views) + np.arange(views) // 10 * 7.3
    radon = fourier(shape, angles, detectors=cells, center=place * (cells - 1), spacing=spacing)
    images, data = torch.randn(2, *shape).double(), torch.randn(2, views, cells).double()
    there, back = radon(images), radon.adjoint(data)
    assert (there * data).sum().item() == pytest.approx((images * back).sum().item(), abs=1e-10)
    with dispatch.using("torch"):
        torch.testing.assert_close(there, radon(images), rtol=0, atol=1e-11)
        torch.testing.assert_close(back, radon.adjoint(data), rtol=0, atol=1e-11)


def test_the_triton_kernels_across_tiles_and_groups_of_views(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr("ddir_torch.kernels.gridding.gpu._VIEWS", 2)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    radon = fourier((27, 5), [-20, 90, 133], detectors=11, center=3.7, spacing=1.6)
    image, data = torch.randn(27, 5).double(), torch.randn(3, 11).double()
    for name, call, x in (("project", radon, image), ("back_project", radon.adjoint, data)):
        kernel = dispatch.JOBS[f"{name}_fourier"].kernel("triton")
        found = kernel(x[None].to(device), radon.angles_deg.to(device), *radon._scan.packed())
        torch.testing.assert_close(found[0].cpu(), call(x), rtol=0, atol=1e-11)


def test_gradients_and_transforms():
    radon, images = fourier((5, 6), ANGLES[:4]), torch.rand(2, 5, 6).double()
    for call, x in ((radon, images), (radon.adjoint, radon(images)), (radon.fbp, radon(images))):
        assert torch.autograd.gradcheck(call, x.clone().requires_grad_(), fast_mode=True)
        torch.testing.assert_close(torch.vmap(call)(x), call(x))


def test_neither_threads_nor_a_batch_mates_nan_change_a_bit():
    radon, images = fourier(70, np.arange(0, 180, 2.5)), torch.rand(2, 70, 70)
    images[0, 5, 5] = torch.nan
    alone, before = radon.adjoint(radon(images[1])), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        assert torch.equal(radon.adjoint(radon(images))[1], alone)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize("spacing", [0.5, 1, 2])
def test_fbp_of_a_disc_is_one_inside_and_in_its_place(window, spacing):
    def disc(radius, scale=1):
        return Phantom(np.array([[6, -4, 0]]) / scale, np.array([radius / scale]), np.ones(1))

    angles, cells = np.arange(0, 180, 1.5), int(96 / spacing)
    data = spacing * disc(34, spacing).line_integrals(angles, cells)
    image = fourier(96, angles, detectors=cells, spacing=spacing).fbp(torch.tensor(data), window)
    assert (image[disc(26).image(96) == 1] - 1).abs().max() < 0.02
    np.testing.assert_allclose(np.argwhere(image.numpy() > 0.5).mean(0), (44, 54), atol=0.1)


def test_it_restores_as_well_as_rays():
    phantom, angles = random_phantom(56, 3), np.arange(0, 180, 3)
    data = torch.tensor(with_photon_noise(phantom.line_integrals(angles, 128))).float()
    radons = [ddir.Radon.for_scan(data, angles, projector=name) for name in ("rays", "fastest")]
    assert [radon.projector for radon in radons] == ["rays", "fourier"]
    results = [ddir.reconstruct(radon, data) for radon in radons]
    assert results[1].converged
    rays, gridded = (psnr(result.image.numpy(), phantom.image(128)) for result in results)
    assert gridded > rays - 0.3


def test_a_fan_or_an_unknown_name():
    assert ddir.Radon(200, ANGLES, source_distance=400, projector="fastest").projector == "rays"
    with pytest.raises(ValueError, match="parallel beam"):
        fourier(20, source_distance=40)
    with pytest.raises(ValueError, match="rays, fourier or fastest, not 'fft'"):
        ddir.Radon(20, ANGLES, projector="fft")
