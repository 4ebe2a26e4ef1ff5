"""A photograph's faults, with no setting but the PSF: compression, a wrong PSF, clipped lights."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio

import ddir_torch as ddir
from benchmarks.measured.cameras import best_lucy, disc, gaussian, roughened
from benchmarks.measured.levin import captures, shifted_psnr
from benchmarks.measured.specimens import record
from ddir_torch import Status
from ddir_torch.estimation.noise.terms import SensorNoise
from ddir_torch.estimation.psf.periodogram import periodogram

SCENES = {
    "camera": samples.camera()[60:248, 150:338] / 255,
    "astronaut": samples.astronaut()[20:208, 130:318].mean(2) / 255,
}
CAMERA, FRAME = SCENES["camera"], np.s_[14:-14, 14:-14]
LINE, NO_BLUR = np.ones((1, 7)) / 7, np.ones((1, 1))
each_scene = pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)


def shake():
    t = np.linspace(0, 1, 400) ** 1.5
    path = 5 * np.sin(5 * t) * t + 1, 10 * t - 5
    psf = ndimage.gaussian_filter(np.histogram2d(*path, 15, [[-7.5, 7.5]] * 2)[0], 0.4)
    return psf / psf.sum()


def photographed(scene, psf, noise=0.005, quality=None, grain=0.0):
    """8-bit levels on the 0–1 scale. `grain` is the width over which the noise is correlated."""
    errors = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=scene.shape), grain)
    blurred = signal.fftconvolve(scene, psf, "same") + noise * errors / errors.std()
    pixels = np.rint(255 * blurred[FRAME].clip(0, 1)).astype(np.uint8)
    if quality:
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
        pixels = np.asarray(Image.open(file))
    return torch.tensor(pixels) / 255


def restored(data, psf, **options):
    return ddir.reconstruct(ddir.Blur(np.ascontiguousarray(psf), "open"), data, **options)


def psnr(image, scene):
    truth = scene[FRAME].clip(0, 1)
    return peak_signal_noise_ratio(truth, np.asarray(image, float).clip(0, 1), data_range=1)


def lucy(data, psf, scene):
    truth = 255 * scene[FRAME].clip(0, 1)
    return psnr(best_lucy(255 * data.numpy(), psf, truth) / 255, scene)


@pytest.mark.parametrize("has_holes", [False, True])
def test_the_periodogram_of_white_noise_reads_its_variance(has_holes):
    data, gains = 0.1 * torch.randn(2, 3, 200, 170), None
    if has_holes:
        gains = torch.ones_like(data)
        data[1, :, 50:90], gains[1, :, 50:90] = 100, 0
    spectrum = periodogram(data, gains, 9)
    is_low = spectrum.frequency.abs() < 1.5
    for band in (is_low, ~is_low):
        assert spectrum.power[:, band].mean(1).tolist() == pytest.approx([0.01] * 2, rel=0.1)


@pytest.mark.parametrize("psf", [gaussian(1.5), shake()], ids=["gaussian", "shake"])
@pytest.mark.parametrize(
    "fault", [{"quality": 70}, {"quality": 85}, {"quality": 95}, {"grain": 0.7}], ids=str
)
def test_compression_and_correlated_noise_are_not_fitted(psf, fault):
    data = photographed(CAMERA, psf, 0.01, **fault)
    result = restored(data, psf)
    assert result.converged
    assert psnr(result.image, CAMERA) > lucy(data, psf, CAMERA) + 0.5


@pytest.mark.parametrize("psf", [gaussian(1.5), disc(3), shake()], ids=["gauss", "disc", "shake"])
@pytest.mark.parametrize("noise", [0.003, 0.02])
def test_an_exact_psf_is_not_doubted_and_loses_nothing(psf, noise):
    data = photographed(scene := SCENES["astronaut"], psf, noise)
    result, plain = restored(data, psf), restored(data, psf, fidelity=SensorNoise())
    assert result.converged
    assert psnr(result.image, scene) > psnr(plain.image, scene) - 0.1


def test_a_given_noise_level_and_its_psf_stay():
    result = restored(photographed(CAMERA, gaussian(2), quality=80), gaussian(3), noise_std=0.004)
    assert result.noise_std == pytest.approx(0.004)
    assert not result.doubts
    assert "PSF" not in result.fidelity.summary


@each_scene
@pytest.mark.parametrize(
    ("true", "given", "cause"),
    [
        (gaussian(2), gaussian(2.5), "size or shape"),
        (disc(4), gaussian(2), "size or shape"),
        (shake(), shake()[::-1, ::-1], "turned by 180°"),
    ],
    ids=["too wide", "disc", "turned"],
)
def test_a_wrong_psf_is_corrected_and_named(scene, true, given, cause):
    data = photographed(scene, true, 0.003)
    result = restored(data, given)
    assert result.status == Status.DOUBTFUL
    assert cause in repr(result)
    assert psnr(result.image, scene) > max(lucy(data, given, scene), psnr(data, scene) + 2)


@each_scene
@pytest.mark.parametrize("quality", [None, 85])
@pytest.mark.parametrize(
    ("true", "given"),
    [
        (gaussian(1.5), LINE),
        (LINE.T, LINE),
        (NO_BLUR, LINE),
        (NO_BLUR, gaussian(1.5)),
        (NO_BLUR, shake()),
        (gaussian(1.5), gaussian(3)),
        (shake(), shake().T),
    ],
    ids=["soft", "crosswise", "sharp, line", "sharp, gauss", "sharp, shake", "wide", "transposed"],
)
def test_a_result_worse_than_its_input_is_no_plain_success(scene, true, given, quality):
    data = photographed(scene, true, quality=quality)
    result = restored(data, given)
    assert result.doubts or psnr(result.image, scene) > psnr(data, scene)


def test_each_picture_of_a_batch_is_judged_alone():
    pictures = [
        photographed(CAMERA, gaussian(2)),
        photographed(CAMERA, gaussian(2), quality=75),
        photographed(CAMERA - 0.2, disc(4)),
    ]
    together = restored(torch.stack(pictures)[:, None], gaussian(2))
    assert together.converged.tolist() == [True, True, False]
    for data, image in zip(pictures, together.image, strict=True):
        torch.testing.assert_close(restored(data, gaussian(2)).image, image[0], atol=2e-3, rtol=0)


@each_scene
def test_lamps_far_over_full_scale_leave_no_ringing(scene):
    scene = scene.copy()
    scene[50:53, 60:63] = scene[120:125, 110:114] = 50
    data = photographed(scene, shake(), 0.01)
    result = restored(data, shake())
    assert "overexposed pixels" in result.faults
    assert psnr(result.image, scene) > lucy(data, shake(), scene) + 2
    assert (result.image < -0.02).float().mean() < 0.005


@pytest.mark.parametrize("seed", range(6))
def test_a_white_page_is_not_taken_for_a_lamp_or_for_an_error(seed):
    page = np.ones((92, 92))
    page[34:54, 28:36] = page[34:40, 44:64] = 0.1
    noise = np.random.default_rng(seed).normal(0, 0.005, page.shape)
    data = torch.tensor((ndimage.gaussian_filter(page, 1.5) + noise)[FRAME].clip(max=1)).float()
    result = restored(data, gaussian(1.5))
    assert result.converged
    assert psnr(result.image, page) > psnr(data, page) + 30


def test_the_corrected_psf_is_returned_and_saved(tmp_path):
    data, true = photographed(CAMERA, gaussian(2), 0.003), np.pad(gaussian(2), 2)
    assert restored(data, gaussian(2)).psf is None
    np.testing.assert_allclose(restored(data, gaussian(2.5)).psf, true, atol=0.1 * true.max())
    np.save(tmp_path / "a.npy", data)
    paths, task = (tmp_path / "a.npy", tmp_path / "b.npy"), ddir.Deblurring(sigma=2.5)
    ddir.reconstruct_files(*paths, task, save_psf=tmp_path / "psf.npy")
    np.testing.assert_allclose(np.load(tmp_path / "psf.npy"), true, atol=0.1 * true.max())


def test_a_rough_shake_is_refined_towards_the_true_one():
    rough, data = roughened(shake(), 0), photographed(CAMERA, shake(), 0.003, quality=95)
    result = restored(data, rough)
    assert result.converged
    assert np.abs(result.psf.numpy() - shake()).sum() < 0.9 * np.abs(rough - shake()).sum()


def test_levins_captures_with_their_measured_psfs(data_folder):
    scores = [
        shifted_psnr(restored(torch.tensor(blurred).float(), psf).image, truth)
        for _, blurred, truth, psf in list(captures(data_folder))[::3]
    ]
    assert np.mean(scores) > 34.5


@pytest.mark.parametrize(
    "scene", [samples.gravel()[:188, :188] / 255, CAMERA], ids=["fine", "soft"]
)
def test_a_shake_given_too_smooth_does_no_worse_than_richardson_lucy(scene):
    data, given = photographed(scene, shake()), ndimage.gaussian_filter(shake(), 0.7)
    assert psnr(restored(data, given).image, scene) > lucy(data, given, scene)


def test_a_picture_sharper_than_its_psf_is_left_and_doubted():
    data = photographed(CAMERA, NO_BLUR)
    result = restored(data, shake())
    assert "sharper than this PSF" in repr(result)
    assert psnr(result.image, CAMERA) > 40


@pytest.mark.parametrize(
    "kind",
    [
        "thin filaments",
        "filaments",
        "points",
        pytest.param(
            "thick filaments",
            marks=pytest.mark.xfail(strict=True, reason="8 dB under its input: thin ones fit too"),
        ),
    ],
)
def test_a_specimens_psf_is_blamed_only_if_it_is_too_wide(kind):
    data = torch.tensor(record(kind, (128, 128), gaussian(2), 3000, seed=4).counts).float()
    assert not restored(data, gaussian(2)).doubts
    assert restored(data, gaussian(2.5)).doubts
