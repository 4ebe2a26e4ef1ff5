"""What the data shows is in the result, at its contrast, and what it does not support is not."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples

import ddir_torch as ddir
from benchmarks.measured.detection import BLUR, OFFSET, READ_NOISE, pores, spots
from benchmarks.measured.scans import psnr
from benchmarks.measured.specimens import widefield_psf
from benchmarks.phantoms import random_phantom, with_photon_noise
from ddir_torch.verification import pyramid

CAMERA = ddir.PoissonGaussian(gain=1, offset=OFFSET, read_noise=READ_NOISE)


@pytest.mark.parametrize("sides", [(32, 64), (8, 16, 32)])
def test_the_pyramid_has_its_transpose(sides):
    image = torch.randn(2, 1, *sides, dtype=torch.float64)
    levels = pyramid.smoothings(image, 4)
    heights = [torch.randn_like(level) for level in levels]
    forth = sum((a * b).sum() for a, b in zip(levels, heights, strict=True))
    assert forth == pytest.approx((image * pyramid.spread(heights)).sum())


def test_pores_that_smoothed_fbp_shows_are_kept():
    scans = [pores(seed) for seed in (0, 1)]
    counts = [s.count(ddir.reconstruct(s.scanner, s.data).image.numpy()) for s in scans]
    lost, contrast, false, noise = np.mean([list(count.values()) for count in counts], 0)
    assert lost <= 2
    assert contrast > 0.7
    assert false <= 3
    assert noise < 4  # smoothed FBP has 4.9


def test_the_streaks_of_few_views_support_nothing():
    radius, random = np.hypot(*np.mgrid[-128:128, -128:128]), np.random.default_rng(0)
    grains = ndimage.gaussian_filter(random.normal(0, 3, radius.shape), 1.5)
    crucible = torch.tensor((radius < 120) * (1 + (radius > 80) * grains)).float()
    scanner = ddir.Radon(256, np.arange(0, 180, 6), detectors=256)
    data = scanner(crucible) + torch.tensor(random.normal(0, 4, (30, 256))).float()
    support = ddir.reconstruct(scanner, data).support.numpy()
    assert support[radius < 60].mean() < 0.02
    assert support[(radius > 85) & (radius < 115)].mean() > 0.3


@pytest.mark.parametrize(("views", "photons", "seed"), [(360, 500, 1), (40, 10_000, 2)])
def test_a_scans_edges_stay_sharp(views, photons, seed):
    angles, phantom = np.arange(views) * 180 / views, random_phantom(165.6, seed)
    data = torch.tensor(
        with_photon_noise(phantom.line_integrals(angles, 384), photons, seed)
    ).float()
    scanner = ddir.Radon(384, angles, detectors=384, projector="fourier")
    verified, plain = (
        psnr(ddir.reconstruct(scanner, data, verify=x).image.numpy(), phantom.image(384))
        for x in (True, False)
    )
    assert verified > plain - 0.5


def test_noise_that_lingers_over_close_views_is_not_fitted():
    angles, gains = np.arange(900) / 5, []
    scanner = ddir.Radon(32, angles, detectors=32)
    for seed in range(4):
        phantom, random = random_phantom(13, seed, count=3), np.random.default_rng(seed)
        values = with_photon_noise(phantom.line_integrals(angles, 32), seed=seed)
        values += ndimage.gaussian_filter1d(random.normal(size=values.shape), 4, axis=0)
        data, truth = torch.tensor(values).float(), phantom.image(32)
        ours, fbp = ddir.reconstruct(scanner, data).image, scanner.fbp(data, "hann")
        gains.append(psnr(ours.numpy(), truth) - psnr(fbp.numpy(), truth))
    assert np.mean(gains) > 0


def test_stray_photons_in_a_measured_stack_are_not_made_into_specks(data_folder):
    liffile = pytest.importorskip("liffile")
    with liffile.LifFile(data_folder / "microscopy/native/xz.lif") as file:
        scene = file.images["xzy"]
        counts = scene.asarray().transpose([scene.dims.index(axis) for axis in "CZYX"])[0, 64:]
    size = 0.1403, 0.2291, 0.1403
    psf = ddir.microscope_psf(1.3, 0.517, size, (31, 11, 19), index=1.46, pinhole=0.9)
    blur = ddir.Blur(torch.tensor(psf).float(), "open", ndim=3, voxel_size=size)
    dark = ddir.reconstruct(blur, counts).image[36:, :, 40:56]
    assert counts[36:, :, 40:56].mean() < 0.05
    assert dark.max() < 1.5


@pytest.mark.parametrize("fidelity", [None, CAMERA], ids=["estimated", "given"])
@pytest.mark.parametrize(("snr", "within"), [(5, 0.3), (10, 0.2), (30, 0.1), (100, 0.1)])
def test_spots_keep_their_light(snr, within, fidelity):
    frame = spots(0, snr)
    result = ddir.reconstruct(BLUR, frame.data, fidelity=fidelity)
    count = frame.count(result.image.numpy())
    assert count["light"] == pytest.approx(1, abs=within)
    assert count["lost"] == count["false"] == 0
    assert result.image.min() >= OFFSET - 0.01
    assert result.support[tuple(frame.places.astype(int).T)].all()
    assert result.support.float().mean() < 0.5


def test_steady_spots_do_not_flicker():
    frames = [spots(seed, 10, layout=0) for seed in range(5)]
    images = ddir.reconstruct(BLUR, torch.stack([f.data for f in frames])[:, None]).image
    light = np.array([f.light(image[0].numpy()) for f, image in zip(frames, images, strict=True)])
    assert light.std(0, ddof=1).mean() < 0.05
    assert light.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["picture", "stack", "scan"])
def test_a_blank_stays_blank(kind):
    operator, shape, level = {
        "picture": (BLUR, (64, 64), 300),
        "stack": (ddir.Blur(widefield_psf((7, 11, 11)), "open", ndim=3), (8, 24, 24), 300),
        "scan": (ddir.Radon(48, np.arange(0, 180, 3), detectors=48), (60, 48), 0),
    }[kind]
    result = ddir.reconstruct(operator, level + 20 * torch.randn(20, 1, *shape))
    deviation = 20 if level else operator.fbp(20 * torch.randn(shape)).std()
    is_flat = (result.image - level).abs().flatten(1).amax(1) < 3 * deviation
    assert (is_flat & result.is_blank).sum() >= 19
    assert "no structure was found" in repr(result)


def test_it_is_for_measurements_unless_asked_for():
    photograph = BLUR(torch.tensor(samples.camera()[70:166, 190:286]) / 255)
    photograph += 0.01 * torch.randn_like(photograph)
    plain, asked = (ddir.reconstruct(BLUR, photograph, verify=x) for x in (None, True))
    assert plain.support is None
    assert asked.support.shape == asked.image.shape
    assert (plain.image - asked.image).std() < 0.005
    data = spots(0, 10).data[:64, :64]
    for options in ({"verify": False}, {"iterations": 2}, {"differentiable": True}):
        assert ddir.reconstruct(BLUR, data, **options).support is None
    assert ddir.reconstruct(BLUR, data, method=ddir.DDIR(), max_iterations=3).support is None
    with pytest.raises(ValueError, match="verify or differentiable"):
        ddir.reconstruct(BLUR, data, verify=True, differentiable=True)


def test_any_operator_is_verified_within_its_bounds_and_apart_from_its_mates():
    def pooled(images):
        return torch.nn.functional.avg_pool2d(images, 2)

    data = (spots(0, 10).data[:48, :48] - OFFSET).expand(3, 1, -1, -1).clone()
    data[1], data[2] = data[1].flip(1), torch.nan
    options = {"initial": torch.zeros(96, 96), "noise_std": 5, "bounds": (0, 60), "verify": True}
    together, alone = (ddir.reconstruct(pooled, x, **options) for x in (data, data[0]))
    torch.testing.assert_close(together.image[0], alone.image, atol=0.05, rtol=0)
    assert 0 <= alone.image.min() < alone.image.max() <= 60
    assert together.is_blank.tolist() == [False] * 3
