"""`ddir deblur` on a camera's files: linear light, and doubts."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, PngImagePlugin
from scipy import ndimage
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio

import ddir_torch as ddir
from ddir_torch.cli import main
from ddir_torch.io.encoding import Encoding
from ddir_torch.io.header import Header

SCENE = samples.camera()[80:176, 180:276]
STREAK = np.eye(7) / 7


def light_of(encoded):
    return np.where(encoded <= 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)


def encoded(light):
    light = light.clip(0, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def deblur(line):
    return main(["deblur", *line.split()])


def pixels(name):
    return np.asarray(Image.open(name))


def psnr(name):
    return peak_signal_noise_ratio(SCENE, pixels(name))


def record_of(output):
    return json.loads(Path(f"{output}.ddir-report.jsonl").read_text())


@pytest.fixture(autouse=True)
def _a_shaken_photograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shaken = encoded(ndimage.convolve(light_of(SCENE / 255), STREAK))
    noise = np.random.default_rng(0).normal(0, 1, SCENE.shape)
    picture = Image.fromarray((255 * shaken + noise).round().clip(0, 255).astype(np.uint8))
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"sRGB", b"\0")
    picture.save("tagged.png", pnginfo=chunks)
    picture.save("plain.png")
    np.save("psf.npy", STREAK)


def test_the_file_decides_on_linear_light_and_gamma_overrules_it(capsys):
    assert deblur("tagged.png -o auto.png --psf psf.npy") == 0
    assert "deblurred in linear light: it is sRGB" in capsys.readouterr().err
    assert deblur("plain.png -o untagged.png --psf psf.npy") == 0
    assert "linear light" not in capsys.readouterr().err
    assert psnr("auto.png") > psnr("untagged.png") + 2
    assert deblur("plain.png -o srgb.png --psf psf.npy --gamma srgb") == 0
    assert deblur("tagged.png -o none.png --psf psf.npy --gamma none") == 0
    np.testing.assert_array_equal(pixels("srgb.png"), pixels("auto.png"))
    np.testing.assert_array_equal(pixels("none.png"), pixels("untagged.png"))


def test_bounds_and_noise_stay_in_the_files_values():
    flags = "--noise-std 1 --min-value 40 --max-value 200"
    assert deblur(f"tagged.png -o b.png --psf psf.npy {flags}") == 0
    assert (pixels("b.png").min(), pixels("b.png").max()) == (40, 200)
    assert record_of("b.png")["noise_std"] == pytest.approx(1)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_every_level_comes_back_from_linear_light(dtype):
    top = np.iinfo(dtype).max
    levels = np.arange(top + 1, dtype=dtype).reshape(16, -1, 1)
    header = Header(*levels.shape[:2], levels.dtype)
    encoding = Encoding.of(header, "srgb", has_gain=False)
    light = np.moveaxis(encoding.light(levels, 4), 0, -1)
    np.testing.assert_allclose(4 * light / top, light_of(levels / top), atol=1e-6)
    np.testing.assert_array_equal(encoding.pixels(light, 4), levels)


def test_srgb_floats_on_another_scale_are_refused(capsys):
    np.save("a.npy", SCENE * 1.0)
    assert deblur("a.npy -o b.npy --sigma 1 --gamma srgb") == 1
    assert "white at 1" in capsys.readouterr().err


def test_a_doubt_is_in_the_messages_and_the_report_and_fails_a_strict_run(monkeypatch, capsys):
    class Suspicious(ddir.DataFidelity):
        def review(self, measurement, estimate):
            measurement.doubts["the PSF is too wide"] = torch.tensor([True])
            return measurement

    def doubting(*arguments, reconstruct=ddir.reconstruct, **options):
        return reconstruct(*arguments, **options | {"fidelity": Suspicious()})

    monkeypatch.setattr(ddir, "reconstruct", doubting)
    assert deblur("tagged.png -o b.png --psf psf.npy --noise-std 3") == 0
    record = record_of("b.png")
    assert (record["converged"], record["doubts"]) == (False, ["the PSF is too wide"])
    assert "1 to check" in (printed := capsys.readouterr().err)
    assert "tagged.png is doubtful: the PSF is too wide" in printed
    assert deblur("tagged.png -o b.png --psf psf.npy --noise-std 3 --strict") == 1


@pytest.mark.parametrize("suffix", ["tif", "npy", "png", "csv"])
def test_a_saved_psf_reads_back(suffix):
    np.save("psf.npy", np.flipud(np.eye(7)) + np.eye(7)[3])
    as_given = "--max-iterations 1 --noise-std 2"  # or the PSF would be corrected
    first = f"plain.png -o b.png --psf psf.npy {as_given} --save-psf saved.{suffix}"
    assert deblur(first) == 0
    assert deblur(f"plain.png -o c.png --psf saved.{suffix} {as_given}") == 0
    assert np.abs(pixels("b.png") - 1.0 * pixels("c.png")).max() <= 1
    Path(f"saved.{suffix}").unlink()
    assert deblur(first) == 0
    assert Path(f"saved.{suffix}").exists()


def test_a_saved_psf_replaces_nothing_unasked(capsys):
    assert deblur("plain.png -o b.png --sigma 1 --save-psf tagged.png") == 1
    assert deblur("plain.png -o b.png --psf psf.npy --save-psf psf.npy --overwrite") == 2
    assert deblur("plain.png tagged.png -o out --sigma 1 --save-psf one.tif") == 2
    assert "need a folder" in capsys.readouterr().err
