"""`ddir deblur` and `ddir demo`, as a user runs them."""

import json
import re
import subprocess
import sys
from importlib.metadata import version

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from scipy import ndimage
from skimage import data as samples
from skimage.metrics import peak_signal_noise_ratio

import ddir_torch as ddir
from ddir_torch.cli import main

SCENE = samples.astronaut()[60:188:2, 160:304:2] / 255  # 64×72×3
GREY = SCENE[..., 1]


def blurred(scene, noise=0.004):
    smooth = ndimage.gaussian_filter(scene, 1.2, axes=(0, 1))
    return (smooth + np.random.default_rng(0).normal(0, noise, scene.shape)).clip(0, 1)


def as_type(values, dtype=np.uint8):
    return (values * np.iinfo(dtype).max).round().astype(dtype)


def gain(truth, before, after):
    scores = [
        peak_signal_noise_ratio(truth, x.astype(float), data_range=1) for x in (before, after)
    ]
    return scores[1] - scores[0]


def deblur(*arguments, blur=("--sigma", 1.2)):
    return main(["deblur", *map(str, (*arguments, *blur))])


def records(report):
    return [json.loads(line) for line in report.read_text().splitlines()]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(as_type(blurred(GREY))).save("a.png")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_colour_png_is_sharper_with_its_depth_and_alpha(tmp_path, capsys, device, dtype):
    alpha = np.random.default_rng(1).random((*GREY.shape, 1))
    pixels = as_type(np.concatenate([blurred(SCENE), alpha], axis=-1), dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    assert deblur("a.png", "-o", "b.png", "--device", device) == 0
    result, top = imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), np.iinfo(dtype).max
    assert result.dtype == dtype
    np.testing.assert_array_equal(result[..., 3], pixels[..., 3])
    assert gain(SCENE, pixels[..., :3] / top, result[..., :3] / top) > 3
    [record] = records(tmp_path / "b.png.ddir-report.jsonl")
    assert record["noise_std"] == pytest.approx(0.004 * top, rel=0.25)
    printed = capsys.readouterr()
    assert f"a.png: stopped at iteration {record['iterations']}: " in printed.err
    assert printed.out == ""


@pytest.mark.parametrize("method", ["preconditioned", "ddir"])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("i2", 30000, -15000), ("u2", 4095, 0), ("f4", 1e-6, 0), ("f4", 500, -20), ("f8", 1e60, 0)],
)
def test_the_value_scale_is_kept(dtype, scale, offset, method):
    tifffile.imwrite("a.tif", (blurred(GREY) * scale + offset).astype(dtype))
    assert deblur("a.tif", "-o", "b.tif", "--method", method) == 0
    result = tifffile.imread("b.tif")
    assert result.dtype == dtype
    assert gain(GREY, blurred(GREY), (result.astype(float) - offset) / scale) > 1


def test_overshoot_is_clipped_in_integers_kept_in_floats_and_bounded_on_request():
    edge = np.repeat([[0.0, 1.0]], 24, axis=1).repeat(40, axis=0)
    edge *= np.linspace(0.7, 1, 40)[:, None]  # a flat white would count as overexposed
    soft = ndimage.gaussian_filter(edge, 0.7)  # less than we claim, so the result overshoots
    np.save("float.npy", as_type(soft) * 1.0)
    np.save("byte.npy", as_type(soft))
    assert deblur("float.npy", "byte.npy", "-o", "out", "--noise-std", 1, "--dtype", "same") == 0
    free, clipped = np.load("out/float.npy"), np.load("out/byte.npy")
    assert free.min() < -2
    assert free.max() > 257
    np.testing.assert_allclose(clipped, free.clip(0, 255), atol=0.6)
    assert (
        deblur("float.npy", "-o", "b.npy", "--noise-std", 1, "--min-value", 0, "--max-value", 250)
        == 0
    )
    assert (np.load("b.npy").min(), np.load("b.npy").max()) == (0, 250)


@pytest.mark.parametrize("pages", [3, 4])
def test_grey_pages_are_solved_each_on_its_own(tmp_path, pages):
    levels = [0.004, 0.03, 0.01, 0.02][:pages]
    stack = np.stack([as_type(blurred(GREY, noise), np.uint16) for noise in levels])
    tifffile.imwrite("a.tif", stack, photometric="minisblack")
    assert deblur("a.tif", "-o", "b.tif") == 0
    with tifffile.TiffFile("b.tif") as tiff:
        assert [page.shape for page in tiff.pages] == [GREY.shape] * pages
    [record] = records(tmp_path / "b.tif.ddir-report.jsonl")
    assert [page["noise_std"] / 65535 for page in record["pages"]] == pytest.approx(levels, rel=0.2)


def test_four_planes_tagged_as_colour_get_a_note(capsys):
    planes = np.stack([as_type(blurred(GREY))] * 4)
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig="separate")
    assert deblur("a.tif", "-o", "b.tif") == 0
    assert "if the planes are pages" in capsys.readouterr().err
    assert list((tifffile.imread("b.tif") == planes).all(axis=(1, 2))) == [False] * 3 + [True]


def test_the_psf_applies_to_a_rotated_jpeg_as_it_is_shown():
    smeared = as_type(ndimage.uniform_filter1d(GREY, 7, axis=1))
    tags = Image.Exif()
    tags[274] = 6
    Image.fromarray(np.rot90(smeared)).save("a.jpg", exif=tags, quality=100)
    np.savetxt("psf.txt", np.ones((1, 7)))
    assert deblur("a.jpg", "-o", "b.jpg", "--noise-std", 1, blur=("--psf", "psf.txt")) == 0
    shown = np.asarray(ImageOps.exif_transpose(Image.open("b.jpg")))
    assert gain(GREY, smeared / 255, shown / 255) > 3


def test_a_measured_psf_keeps_brightness_and_position(capsys):
    bead = np.zeros(GREY.shape)
    bead[20, 45] = 3e5
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(bead, 1.2) + 100)
    tifffile.imwrite("bead.tif", counts.astype(np.uint16))
    np.save("a.npy", blurred(GREY))
    assert deblur("a.npy", "-o", "measured.npy", blur=("--psf", "bead.tif")) == 0
    assert re.search(r"background of 100.*normalised.*centred", capsys.readouterr().err)
    assert deblur("a.npy", "-o", "exact.npy") == 0
    measured = np.load("measured.npy")
    assert measured.mean() == pytest.approx(GREY.mean(), rel=2e-3)
    assert abs(gain(GREY, np.load("exact.npy"), measured)) < 0.3


def test_an_untidy_folder(tmp_path, capsys):
    pixels = as_type(blurred(GREY))
    good = ["a.png", "a.tif", "BIG.TIF", "sub folder/é ü.png", "sub folder/deep/a.png"]
    good += ["[red]a.png", "$x_1$.png", "=1+1.png", ":smile:$\\bad{$.png"]
    for name in good:
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / "in" / name)
    (tmp_path / "in/cut.png").write_bytes((tmp_path / "a.png").read_bytes()[:900])
    (tmp_path / "in/notes.txt").write_text("stray")
    (tmp_path / "in/._a.png").write_text("from a Mac")
    (tmp_path / "in/sub folder/loop").symlink_to(tmp_path / "in")

    assert deblur("in", "-o", "out") == 1
    made = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert {str(p.relative_to(tmp_path / "out")) for p in made} == {*good, "ddir-report.jsonl"}
    assert all(gain(GREY, pixels / 255, np.asarray(Image.open(f"out/{n}")) / 255) > 3 for n in good)
    assert {r["name"] for r in records(tmp_path / "out/ddir-report.jsonl")} == {*good, "cut.png"}
    printed = capsys.readouterr().err
    assert all(f"{name}: stopped at" in printed for name in good)
    assert "cut.png failed: is cut short" in printed
    assert "skipped 1 file(s) of other types: notes.txt" in printed
    assert "9 done, 0 already up to date, 1 failed" in printed


def test_plot_with_a_name_that_looks_like_a_formula(tmp_path):
    name = "$\\bad{$ 画.png"
    (tmp_path / "a.png").rename(name)
    assert deblur(name, "-o", "out", "--plot") == 0
    [record] = records(tmp_path / "out/ddir-report.jsonl")
    assert np.asarray(Image.open(tmp_path / "out" / record["plot"]).convert("L")).std() > 30


@pytest.mark.parametrize("name", ["median", "tv", "tnrd", "weights.safetensors"])
def test_method_and_denoiser_give_what_the_library_gives(name):
    shipped = ddir.TNRD.pretrained()
    own = ddir.TNRD(shipped.filters, shipped.influence / 2, shipped.reaction)
    own.save("weights.safetensors")
    denoiser = {"median": ddir.Median(), "tv": ddir.TotalVariation(), "tnrd": shipped}.get(
        name, own
    )
    np.save("a.npy", blurred(GREY))
    flags = ["--method", "ddir", "--denoiser", name, "--boundary", "symmetric"]
    assert deblur("a.npy", "-o", "b.npy", "--noise-std", 0.004, "--max-iterations", 9, *flags) == 0
    expected = ddir.reconstruct(
        ddir.Blur(ddir.gaussian_psf(1.2)),
        torch.tensor(blurred(GREY)),
        noise_std=0.004,
        method=ddir.DDIR(),
        denoiser=denoiser,
        max_iterations=9,
    )
    np.testing.assert_allclose(np.load("b.npy"), expected.image, atol=1e-4)


def test_sharpness_orders_the_results():
    np.save("a.npy", blurred(GREY, 0.02))
    for sharpness in (-1, 0, 1):
        assert deblur("a.npy", "-o", f"b{sharpness}.npy", "--sharpness", sharpness) == 0
    detail = [np.abs(np.diff(np.load(f"b{sharpness}.npy"))).sum() for sharpness in (-1, 0, 1)]
    assert detail[0] < detail[1] < detail[2]


def test_the_summary_says_what_to_do_about_a_run_that_did_not_converge(capsys):
    assert deblur("a.png", "-o", "b.png", "--max-iterations", 1, "--noise-std", 0.01) == 0
    printed = capsys.readouterr().err
    assert "1 did not converge" in printed
    assert "--max-iterations" in printed
    assert "not the 0–1 scale" in printed
    assert deblur("a.png", "-o", "b.png", "--max-iterations", 1, "--strict") == 1
    assert deblur("a.png", "-o", "b.png", "--strict") == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.png -o b.png", "--sigma or --psf"),
        ("a.png -o b.png --sigma 1 --psf a.png", "not both"),
        ("a.png --sigma 1", "--output"),
        ("a.png -o b.png --sigma wide", "--sigma"),
        ("a.png -o b.png --sigma -1", "-1"),
        ("a.png -o b.png --sigma nan", "nan"),
        ("a.png -o b.png --psf none.csv", "the PSF none.csv: No such file"),
        ("none.png -o b.png --sigma 1", "none.png does not exist"),
        ("a.png -o b.gif --sigma 1", "cannot write .gif"),
        ("a.png -o a.png --sigma 1 --overwrite", "would overwrite the input"),
        ("a.png -o . --sigma 1 --overwrite", "would overwrite the input"),
        (". -o . --sigma 1", "is an input folder"),
        (". -o b.png --sigma 1", "need a folder"),
        ("a.png -o b.png --sigma 1 --noise-std -2", "-2"),
        ("a.png -o b.png --sigma 1 --min-value 5 --max-value 1", "low below high"),
        ("a.png -o b.png --sigma 1 --sharpness 7", "7"),
        ("a.png -o b.png --sigma 1 --sharpness 1 --method ddir", "default method"),
        ("a.png -o b.png --sigma 1 --denoiser bm3d", "bm3d"),
        ("a.png -o b.png --sigma 1 --denoiser a.png", "a.png"),
        ("a.png -o b.png --sigma 1 --device tpu", "tpu"),
        ("a.png -o b.png --sigma 1 --device cuda:99", "cuda:99"),
        ("a.png -o b.png --sigma 1 --memory-gb 0", "memory"),
    ],
)
def test_wrong_usage_is_one_or_two_lines_and_writes_nothing(tmp_path, capsys, arguments, message):
    before = (tmp_path / "a.png").read_bytes()
    assert deblur(*arguments.split(), blur=()) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert len(printed.splitlines()) <= 2
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_files_that_cannot_be_done_are_named_with_the_cause(capsys):
    np.save("holes.npy", np.nan * GREY)
    assert deblur("holes.npy", "-o", "b.npy") == 1
    assert deblur("holes.npy", "-o", "b.png") == 1
    assert deblur("a.png", "-o", "b.png", "--max-pixels", 4000) == 1
    assert deblur("a.png", "-o", "a.png/inside/b.png") == 1
    printed = capsys.readouterr().err
    assert "has nothing but NaN" in printed
    assert "cannot hold" in printed
    assert "64×72 is 4,608 pixels, above the limit of 4,000" in printed
    assert "Not a directory" in printed


def test_demo(tmp_path, capsys):
    assert main(["demo", "-o", "shown"]) == 0
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().err))
    assert after > before + 3
    assert np.asarray(Image.open(tmp_path / "shown/ddir-demo.png").convert("L")).std() > 30


def test_help_has_the_common_options_first_and_there_is_a_version(capsys):
    assert main(["deblur", "--help"]) == 0
    printed = capsys.readouterr().out.partition("Options:")[2]
    assert printed.index("--blind") < printed.index("Microscopes:") < printed.index("--pinhole")
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"ddir {version('ddir-torch')}\n"


def test_help_imports_neither_torch_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "ddir_torch", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "deblur" in run.stdout
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numpy"}
