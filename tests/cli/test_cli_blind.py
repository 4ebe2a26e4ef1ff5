"""`ddir deblur --blind`."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from test_blind import HOOK, SCENE, likeness, photograph
from test_cli_photographs import deblur, encoded, light_of, pixels, record_of

from benchmarks.measured.blind_simulated import gaussian, shake
from benchmarks.measured.levin import shifted_psnr
from ddir_torch.batch.results import plot

WINDOW = np.s_[90:218, 180:308]


def levels(picture):
    return np.rint(255 * np.asarray(picture)).astype(np.uint8)


def psnr(name):
    return shifted_psnr(pixels(name) / 255, SCENE[WINDOW])


@pytest.fixture(autouse=True)
def _a_shaken_photograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(levels(photograph(HOOK, WINDOW))).save("shaken.png")


def test_a_shake_is_removed_and_its_psf_is_saved_and_plotted(monkeypatch, capsys):
    figures = []
    monkeypatch.setattr(
        plot, "save", lambda *both, save=plot.save: (figures.append(both[0]), save(*both))
    )
    line = "shaken.png -o sharp.png --blind --save-psf psf.npy --plot --strict"
    assert deblur(line) == 0
    psf = np.load("psf.npy")
    assert f"estimated a PSF of {psf.shape[0]}×{psf.shape[1]} pixels" in capsys.readouterr().err
    assert psnr("sharp.png") > psnr("shaken.png") + 4
    [shown] = [axes for axes in figures[0].axes if axes.get_title().startswith("PSF")]
    np.testing.assert_allclose(shown.images[0].get_array(), psf)
    assert Path(record_of("sharp.png")["plot"]).exists()

    assert deblur(line) == 0
    assert "1 already up to date" in capsys.readouterr().err
    assert deblur("shaken.png -o again.png --psf psf.npy") == 0
    assert psnr("again.png") == pytest.approx(psnr("sharp.png"), abs=0.5)


def test_the_psf_of_an_srgb_picture_is_found_in_linear_light():
    shaken = encoded(ndimage.convolve(light_of(SCENE), HOOK))[WINDOW]
    Image.fromarray(levels(shaken)).convert("RGB").save("colour.png")
    for gamma in ("srgb", "none"):
        flags = f"--gamma {gamma} --psf-size 19 --save-psf {gamma}.npy --max-iterations 1"
        assert deblur(f"colour.png -o {gamma}.png --blind {flags}") == 0
    assert np.load("srgb.npy").shape == (19, 19)
    assert likeness(np.load("srgb.npy"), HOOK) > max(0.9, likeness(np.load("none.npy"), HOOK))


def test_a_wrong_sigma_and_a_rough_psf_are_refined():
    Image.fromarray(levels(photograph(gaussian(1.5), WINDOW))).save("soft.png")
    assert deblur("soft.png -o a.png --blind --sigma 3 --save-psf a.npy --max-iterations 1") == 0
    assert likeness(np.load("a.npy"), gaussian(1.5)) > 0.97
    np.save("rough.npy", rough := ndimage.gaussian_filter(np.pad(HOOK, 3), 2))
    flags = "--psf rough.npy --save-psf b.npy --max-iterations 1"
    assert deblur(f"shaken.png -o b.png --blind {flags}") == 0
    assert likeness(np.load("b.npy"), HOOK) > 0.9 > likeness(rough, HOOK)


def test_each_page_has_its_own_verdict_and_only_a_blurred_one_changes(capsys):
    wall = np.random.default_rng(0).normal(0.5, 0.01, (128, 128))
    pages = np.stack([levels(SCENE[WINDOW]), pixels("shaken.png"), levels(wall)])
    tifffile.imwrite("pages.tif", pages, photometric="minisblack")
    assert deblur("pages.tif -o out.tif --blind --strict") == 0
    assert (tifffile.imread("out.tif") == pages).all((1, 2)).tolist() == [True, False, True]
    statuses = [page["status"] for page in record_of("out.tif")["pages"]]
    assert [status == "unchanged" for status in statuses] == [True, False, True]
    assert "sharp already" in (printed := capsys.readouterr().err)
    assert "too little structure" in printed


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--sigma 1 --psf-size 9", 2, "needs --blind"),
        ("--blind --psf-size 1", 2, "--psf-size"),
        ("--blind --psf-size 99", 1, "half its shorter side"),
    ],
)
def test_a_size_that_cannot_be_used_is_refused(flags, status, message, capsys):
    assert deblur(f"shaken.png -o out.png {flags}") == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("size", "seed"), [(11, 2), (20, 2), (14, 7)])
def test_shaken_text_is_readable_or_doubted(size, seed):
    page = Image.new("L", (256, 256), 235)
    for row in range(20):
        line = 2 * "The quick brown fox jumps over the lazy dog, "[row:]
        ImageDraw.Draw(page).text((6, 1.4 * size * row), line, 25, ImageFont.load_default(size))
    page = np.array(page) / 255
    data = photograph(shake(15, np.random.default_rng(seed)), np.s_[:], page)
    Image.fromarray(levels(data)).save("page.png")
    is_doubted = deblur("page.png -o out.png --blind --strict")
    assert is_doubted or shifted_psnr(pixels("out.png") / 255, page) > shifted_psnr(data, page) + 3
