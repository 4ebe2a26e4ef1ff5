"""Estimating a PSF from the picture alone. SciPy blurs the scenes, which go on past the frame."""

import functools
import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data as samples

import ddir_torch as ddir
from benchmarks.measured.blind_simulated import blurred, disc, gaussian, shake
from benchmarks.measured.levin import captures, shifted_psnr
from benchmarks.pretend_gpu import CUDA, pretend_gpu
from ddir_torch.blind import Verdict, find_blur
from ddir_torch.estimation.psf import taps
from ddir_torch.estimation.psf.edges import sharp_edges
from ddir_torch.estimation.psf.fourier import centred_transfer, difference_power, gradients_of
from ddir_torch.estimation.psf.region import informative_region

SCENE = samples.camera() / 255
MIDDLE, SMALL = np.s_[70:230, 170:330], np.s_[100:196, 200:296]
HOOK = shake(11, np.random.default_rng(3))


def photograph(psf, window=MIDDLE, scene=SCENE):
    return torch.tensor(blurred(scene, psf, np.random.default_rng(0))[window], dtype=torch.float32)


def likeness(found, psf):
    """The correlation at the best shift: 1 for the same PSF."""
    found = np.asarray(found, np.float64).reshape(found.shape[-2:])
    found, psf = (ndimage.zoom(np.pad(taps, 2), 3, order=1) for taps in (found, psf))
    return signal.correlate(found, psf).max() / np.linalg.norm(found) / np.linalg.norm(psf)


@functools.cache
def small_estimate():
    return ddir.estimate_psf(photograph(HOOK, SMALL))


def test_a_shake_is_found_the_right_way_round_with_its_support(device):
    found = ddir.estimate_psf(photograph(HOOK).to(device))
    assert found.device.type == device.type
    found = found.cpu()
    assert likeness(found, HOOK) > max(0.9, likeness(found, HOOK[::-1, ::-1]))
    assert max(found.shape) <= len(HOOK) + 4
    assert (found.min(), float(found.sum())) == (0, pytest.approx(1))
    centre = ndimage.center_of_mass(found.numpy())
    assert centre == pytest.approx([side // 2 for side in found.shape], abs=0.5)


def test_a_shake_of_fifty_pixels_is_found():
    path = shake(50, np.random.default_rng(1))
    assert likeness(ddir.estimate_psf(photograph(path, np.s_[40:400, 80:440])), path) > 0.75


@pytest.mark.parametrize("psf", [gaussian(1), gaussian(2.5), disc(4)], ids=["1", "2.5", "disc"])
def test_softness_and_defocus_are_found(psf):
    assert likeness(ddir.estimate_psf(photograph(psf)), psf) > 0.97


def test_a_straight_streak_is_found():
    streak = np.pad(np.ones((1, 11)) / 11, ((5, 5), (0, 0)))
    assert likeness(ddir.estimate_psf(photograph(streak)), streak) > 0.9


def test_a_shake_is_found_in_a_jpeg():
    file = io.BytesIO()
    Image.fromarray((255 * photograph(HOOK)).round().byte().numpy()).save(file, "JPEG", quality=80)
    assert likeness(ddir.estimate_psf(torch.tensor(np.array(Image.open(file))) / 255), HOOK) > 0.85


def test_a_sharp_picture_with_stripes_or_rigging_is_not_taken_for_a_shaken_one(data_folder):
    for name in ("09", "10"):
        sharp = np.array(Image.open(data_folder / f"images/Set12/{name}.png"))
        assert find_blur(torch.tensor(sharp) / 255).psf.tolist() == [[1]]


def test_a_real_capture_is_restored_nearly_as_well_as_with_its_measured_psf(data_folder):
    _, capture, truth, psf = next(captures(data_folder))
    data = torch.tensor(capture, dtype=torch.float32)
    blind, known = (
        shifted_psnr(ddir.reconstruct(ddir.Blur(taps, "open"), data).image, truth)
        for taps in (ddir.estimate_psf(data), torch.tensor(psf, dtype=torch.float32))
    )
    assert blind > max(30.5, known - 3)


def test_pictures_without_a_blur_to_tell_get_a_single_tap_and_their_reason():
    random, (rows, columns) = np.random.default_rng(0), np.mgrid[:96, :96] / 96
    grain = random.normal(0, 0.01, rows.shape)
    featureless = {
        "black": 0 * rows,
        "grey": 0 * rows + 0.5,
        "wall": 0.5 + grain,
        "lit wall": 0.7 - 0.3 * (rows - 0.3) ** 2 - 0.2 * columns + grain,
        "noise": random.random(rows.shape),
        "demosaiced noise": 0.5 + 5 * ndimage.gaussian_filter(grain, 1),
        "horizon": 0.3 + 0.2 * np.tanh(30 * (rows - 0.5)) + grain,
        "NaN": np.nan * rows,
    }
    pictures = torch.tensor(np.stack([SCENE[SMALL], *featureless.values()]), dtype=torch.float32)
    estimate = find_blur(pictures[:, None])
    verdicts = dict(zip(["sharp", *featureless], estimate.verdict.tolist(), strict=True))
    assert verdicts == {"sharp": Verdict.SHARP} | dict.fromkeys(featureless, Verdict.FEATURELESS)
    assert estimate.psf.tolist() == [[[[1]]]] * len(pictures)


@pytest.mark.parametrize("shape", [(1, 1), (1, 200), (20, 31)])
def test_a_tiny_picture_gets_a_warning(shape):
    with pytest.warns(UserWarning, match="single tap.*too little structure"):
        assert ddir.estimate_psf(torch.rand(shape)).tolist() == [[1]]


def test_a_batch_gives_each_picture_its_own_psf_on_any_scale():
    shaken, sharp = photograph(HOOK, SMALL), torch.tensor(SCENE[SMALL], dtype=torch.float32)
    batch = torch.stack([65535 * shaken, sharp, 1e-6 * shaken])[None, :, None]
    batch = batch.repeat(1, 1, 3, 1, 1).requires_grad_()
    before = batch.detach().clone()
    with pytest.warns(UserWarning, match=r"at \[0, 1\] is a single tap.*sharp"):
        psfs = ddir.estimate_psf(batch)
    assert psfs.shape[:3] == (1, 3, 1)
    assert min(likeness(psfs[0, index], small_estimate().numpy()) for index in (0, 2)) > 0.995
    assert torch.equal(batch, before)
    torch.testing.assert_close(ddir.Blur(psfs)(before)[0, 1], before[0, 1])


def test_an_estimate_stays_on_the_gpu_and_in_its_type():
    data = photograph(HOOK, SMALL).double()
    with pretend_gpu():
        estimate = find_blur(data.to(CUDA), guess=HOOK, weights=torch.ones(96, 96))
        assert {estimate.psf.device, estimate.verdict.device} == {CUDA}
        psf = estimate.psf.cpu()
    assert psf.dtype == torch.float64
    assert likeness(psf, HOOK) > 0.85


@pytest.mark.parametrize("size", [14, 21])
def test_a_given_size_is_kept(size):
    found = ddir.estimate_psf(photograph(HOOK, SMALL), size=size)
    assert found.shape == (size, size)
    assert likeness(found, HOOK) > 0.85


def test_a_rough_guess_is_refined_and_keeps_its_origin():
    guess = np.pad(ndimage.gaussian_filter(np.pad(HOOK, 2), 2), ((4, 0), (0, 0)))
    found = ddir.estimate_psf(photograph(HOOK), guess=guess).numpy()
    assert likeness(found, HOOK) > 0.9 > likeness(guess, HOOK)
    offset = np.subtract(ndimage.center_of_mass(found), np.array(found.shape) // 2)
    assert offset == pytest.approx([2, 0], abs=0.5)


def test_clipped_lights_and_missing_samples_do_not_mislead():
    scene = 0.5 * SCENE
    for row, column in np.random.default_rng(0).integers((80, 180), (220, 320), (6, 2)):
        scene[row : row + 4, column : column + 4] = 60
    data = photograph(HOOK, scene=scene)
    data[20:30, 100:120], data[130:140, 20:60] = torch.nan, 0.7
    weights = torch.ones_like(data)
    weights[130:140, 20:60] = 0
    assert likeness(ddir.estimate_psf(data, weights=weights), HOOK) > 0.85


def test_the_region_of_a_large_picture_has_edges_that_cross():
    picture = 0.5 + 0.01 * torch.randn(1, 1, 400, 600)
    picture[..., :200, :200] += 0.4 * (torch.arange(200) / 5).sin()
    picture[..., 240:, 400:560] = photograph(HOOK)
    region = informative_region(picture, None, 160).data[0, 0]
    match = signal.correlate(
        *(x.numpy() - float(x.mean()) for x in (picture[0, 0], region)), "valid"
    )
    assert np.unravel_index(match.argmax(), match.shape) == pytest.approx((240, 400), abs=24)


def test_sharp_edges_finds_a_blurred_square_and_predicts_its_blur():
    scene = np.pad(np.ones((16, 20)), 16)
    data = torch.tensor(ndimage.convolve(scene, HOOK, mode="wrap"))[None, None]
    response = centred_transfer(torch.tensor(HOOK)[None, None], scene.shape)
    differences = difference_power(data.shape[2:], data)
    edges, predicted = sharp_edges(response, differences, data, data.new_full((1,), 1e-3))
    torch.testing.assert_close(predicted, data, atol=0.02, rtol=0)
    assert torch.equal(edges.abs() > 0.5, gradients_of(torch.tensor(scene)[None, None]) != 0)


@pytest.mark.parametrize("seed", range(5))
def test_faint_islands_are_those_that_scipy_labels(seed):
    random = np.random.default_rng(seed)
    psf = random.random((41, 41)) ** 4 * (random.random((41, 41)) < 0.04)
    labels, count = ndimage.label(ndimage.maximum_filter(psf, 3) > 0, np.ones((3, 3)))
    light = ndimage.sum_labels(psf, labels, range(count + 1))
    expected = psf * (light >= 0.1 * light.max())[labels]
    found = taps.without_ghosts(torch.tensor(psf)[None, None])[0, 0]
    np.testing.assert_allclose(found, expected / expected.sum())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 2}, "size"),
        ({"size": 49}, "half its shorter side"),
        ({"guess": np.ones(5)}, "guess must be shaped"),
        ({"guess": np.zeros((5, 5))}, "no light"),
        ({"guess": np.full((5, 5), np.nan)}, "guess"),
        ({"weights": torch.ones(5, 5)}, "do not fit"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ddir.estimate_psf(torch.rand(96, 96), **arguments)


def test_a_night_scene_with_streaks_of_light_is_never_called_sharp():
    scene = 0.1 * SCENE
    for row, column in np.random.default_rng(0).integers((80, 180), (220, 320), (12, 2)):
        scene[row : row + 2, column : column + 2] = 20
    shaken, still = (photograph(psf, scene=scene) for psf in (HOOK, np.ones((1, 1))))
    estimate = find_blur(torch.stack([shaken, still])[:, None])
    assert estimate.verdict[0] == Verdict.FAILED or likeness(estimate.psf[0], HOOK) > 0.85
    assert estimate.verdict[1] in (Verdict.SHARP, Verdict.FEATURELESS)
