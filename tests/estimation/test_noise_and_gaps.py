"""Noise that is not white, and samples that hold no measurement or only a bound."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data as samples

import ddir_torch as ddir
from benchmarks.measured import pairs
from benchmarks.measured.specimens import OFFSET, best_lucy, psnr, record, widefield_psf
from benchmarks.phantoms import Phantom

PSF = ddir.gaussian_psf(2.0).numpy()
BLUR = ddir.Blur(PSF, "open")
CAMERA = samples.camera()[60:220, 150:310].astype(float)


def missed(reason):
    return pytest.mark.xfail(strict=True, reason=reason)


def restored(operator, data, **options):
    return ddir.reconstruct(operator, torch.tensor(np.asarray(data)).float(), **options)


def photograph(noise=2.0):
    return ndimage.gaussian_filter(CAMERA, 2.0) + np.random.default_rng(0).normal(
        0, noise, (160, 160)
    )


@pytest.mark.parametrize(
    ("sigma", "size", "pitch", "repeats"),
    [
        (0.3, 9, 11, 1),
        (0.5, 9, 11, 1),
        (0.7, 9, 11, 1),
        (1.0, 9, 11, 1),
        (0.5, 8, 10, 2),
        (1.0, 13, 15, 2),
        (1.0, 20, 22, 2),
    ],
)
def test_sharp_text_keeps_its_edges(sigma, size, pitch, repeats):
    page = Image.new("L", (160, 160), 255)
    for row in range(160 // pitch):
        line = (repeats * "The quick brown fox jumps over a lazy dog")[row % 7 :]
        ImageDraw.Draw(page).text((2, pitch * row), line, font=ImageFont.load_default(size))
    page = np.asarray(page, float)
    image = restored(ddir.Blur(ddir.gaussian_psf(sigma), "open"), page).image.numpy().clip(0, 255)
    after, before = (np.hypot(*np.gradient(x)).mean() for x in (image, page))
    assert after > 0.95 * before


@pytest.mark.parametrize(("paper", "ink"), [(255, 0), (0, 255), (230, 30)])
@pytest.mark.parametrize(("mode", "size", "pitch"), [("1", 9, 11), ("1", 20, 22), ("L", 9, 30)])
def test_bitmap_text_and_sparse_lines_keep_their_edges(mode, size, pitch, paper, ink):
    page = Image.new("L", (160, 160), paper)
    pen = ImageDraw.Draw(page)
    pen.fontmode = mode
    for row in range(160 // pitch):
        line = "The quick brown fox, i.e. a lazy dog's bane"[row % 7 :]
        pen.text((2, pitch * row), line, ink, ImageFont.load_default(size))
    page = np.asarray(page, float)
    image = restored(ddir.Blur(ddir.gaussian_psf(1), "open"), page).image.numpy().clip(0, 255)
    after, before = (np.hypot(*np.gradient(x)).mean() for x in (image, page))
    assert after > 0.95 * before


@pytest.mark.parametrize("glow", [0, 0.02, 0.3])
@pytest.mark.parametrize("is_analogue", [False, True], ids=["counter", "photomultiplier"])
def test_a_detector_s_darkness_is_no_cut(is_analogue, glow):
    random, beads = np.random.default_rng(1), np.full((12, 64, 64), float(glow))
    beads[tuple(random.integers(4, side - 4, 12) for side in beads.shape)] += 6e3
    counts = random.poisson(ndimage.gaussian_filter(beads, (1.5, 0.8, 0.8), mode="constant"))
    gain = 5 if is_analogue else 1
    data = random.gamma(2 * counts, gain / 2).round() if is_analogue else counts
    taps = [ddir.gaussian_psf(sigma).sum(0) for sigma in (1.5, 0.8, 0.8)]
    result = restored(ddir.Blur(torch.einsum("z,y,x->zyx", *taps), ndim=3), data)
    assert result.converged
    assert result.image.min() >= 0
    assert result.image.sum() / gain == pytest.approx(beads.sum(), rel=0.05)


def test_a_counter_s_zeros_do_not_make_its_psf_look_wrong():
    random, spots = np.random.default_rng(0), np.zeros((128, 128))
    spots[tuple(random.integers(4, 124, (2, 12)))] = 400
    counts = random.poisson(ndimage.gaussian_filter(spots, 1.5))
    assert restored(ddir.Blur(ddir.gaussian_psf(1.3)), counts).converged


@pytest.mark.parametrize("seed", range(2))
def test_a_disc_seen_through_a_scintillator_stays_plain(seed):
    angles, disc = np.arange(180), Phantom(np.zeros((1, 3)), np.array([50]), np.array([0.01]))
    counts = np.random.default_rng(seed).poisson(500 * np.exp(-disc.line_integrals(angles, 128)))
    data = -np.log(ndimage.gaussian_filter1d(counts / 500, 0.7))
    result = restored(ddir.Radon(128, angles, detectors=128), data)
    is_inside = np.hypot(*np.mgrid[-64:64, -64:64]) < 45
    specks = ndimage.label(is_inside & (abs(result.image.numpy() / 0.01 - 1) > 0.1))[1]
    assert specks <= 1
    assert not result.faults
    assert result.estimates["correlation"][0, 0] > 0.2


@pytest.mark.parametrize(
    ("kind", "peak"),
    [
        ("filaments", 30),
        pytest.param("nuclei", 30, marks=missed("the cut costs 0.8 dB")),
        pytest.param("points", 300, marks=missed("the cut passes for darkness, and costs 0.7 dB")),
    ],
)
def test_zeros_after_a_subtraction_mean_zero_or_less(kind, peak):
    counts, truth, _ = record(kind, (128, 128), PSF, peak, seed=3)
    median = np.median(counts)
    cut, truth = (counts - median).clip(0), (truth + OFFSET - median).clip(0)
    whole, after = (
        psnr(restored(BLUR, x).image.numpy().clip(0), truth) for x in (counts - median, cut)
    )
    assert after > max(whole - 0.5, best_lucy(BLUR, cut, truth).psnr)


def assert_fill_is_left_out(operator, data, truth, is_filled, fill, offset=OFFSET):
    whole, after = (
        restored(operator, x).image.numpy() for x in (data, np.where(is_filled, fill, data))
    )
    is_far = ~ndimage.binary_dilation(is_filled, iterations=4)
    before, score = (psnr(x[is_far] - offset, truth[is_far]) for x in (whole, after))
    assert score > before - 0.5
    assert (after[is_filled] == fill).all()


@pytest.mark.parametrize(
    ("fill", "width"),
    [
        pytest.param(0, 6, marks=missed("a star 5 pixels from the fill costs 1.3 dB")),
        (0, 8),
        (-9999, 7),
        (65535, 3),
    ],
)
def test_a_border_of_fill_values_is_left_out_and_kept(fill, width):
    counts, truth, _ = record("points", (128, 128), PSF, 2000, seed=1)
    is_border = np.pad(np.zeros((128 - 2 * width,) * 2, bool), width, constant_values=True)
    assert_fill_is_left_out(BLUR, counts.astype(float), truth, is_border, fill)


def test_the_wedges_of_a_deskewed_stack_are_left_out_and_kept():
    counts, truth, psf = record("filaments", (16, 48, 72), widefield_psf((11, 17, 17)), 1000, 2)
    z, _, x = np.indices(counts.shape)
    is_wedge = (x < 1.3 * z) | (x > 52 + 1.3 * z)
    assert_fill_is_left_out(ddir.Blur(psf, "open", ndim=3), counts, truth, is_wedge, 0)


@pytest.mark.parametrize("value", [-3.4e38, 1e30])
def test_a_number_too_large_to_square_is_a_missing_pixel(value):
    data = photograph()
    expected = psnr(restored(BLUR, data).image.numpy(), CAMERA)
    data[50, 60] = value
    result = restored(BLUR, data)
    assert result.faults["fill values"].nonzero().tolist() == [[50, 60]]
    assert psnr(result.image.numpy(), CAMERA) > expected - 0.05


def test_a_huge_offset_comes_out_as_it_went_in():
    data = torch.tensor(photograph())
    plain, lifted = (ddir.reconstruct(BLUR, data + offset) for offset in (0, 1e7))
    assert lifted.noise_std == pytest.approx(2, rel=0.05)
    assert (lifted.image - 1e7 - plain.image).std() < 0.5


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "chelsea"])
def test_an_ordinary_photograph_has_next_to_no_bad_pixels(name):
    picture = np.atleast_3d(getattr(samples, name)()).transpose(2, 0, 1)
    result = restored(ddir.Blur(ddir.gaussian_psf(1.0)), picture, iterations=0)
    counts = [result.faults.get(f"{kind} pixels", torch.zeros(1)).sum() for kind in ("hot", "dead")]
    assert sum(counts) <= 5


def test_a_mask_of_ones_changes_nothing():
    scene = CAMERA / 255
    scene[50:53, 60:63] = 30
    data = (
        signal.fftconvolve(scene, PSF, "same")
        + 0.01 * np.random.default_rng(0).normal(size=scene.shape)
    ).clip(0, 1)
    plain, masked = (
        restored(G, data).image for G in (BLUR, ddir.Mask(torch.ones(160, 160)) @ BLUR)
    )
    assert (plain - masked).std() < 2e-3


@pytest.mark.parametrize("is_specimen", [False, True])
def test_giving_the_default_start_changes_nothing(is_specimen):
    data = record("filaments", (96, 96), PSF, 300, 0).counts if is_specimen else photograph()
    data = torch.tensor(data.astype(np.float32))
    plain, started = (restored(BLUR, data, initial=start) for start in (None, data))
    assert plain.method == started.method == ("GuidedLucy" if is_specimen else "PreconditionedDDIR")
    assert (plain.image - started.image).norm() < 0.01 * (plain.image - plain.image.mean()).norm()


def test_single_exposures_end_above_the_best_gaussian_filter(data_folder, tmp_path):
    gains = [case.scores["gain"] for case in pairs.cases(data_folder, tmp_path)]
    assert np.mean(gains) > 0.3
    assert min(gains) > -0.3


def test_a_few_bright_beads_need_not_show_their_gain():
    beads, random = np.zeros((64, 64)), np.random.default_rng(0)
    beads[8::16, 8::16] = 4e3
    counts = random.normal(100 + random.poisson(ndimage.gaussian_filter(beads, 1.2)), 2)
    assert restored(ddir.Blur(ddir.gaussian_psf(1.2), "open"), counts).converged
