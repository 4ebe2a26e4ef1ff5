"""Results that can be measured: no light is lost, and the report says how they were made."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data as samples

import ddir_torch as ddir
from ddir_torch.batch import transfer
from ddir_torch.batch.memory import BYTES_PER_VALUE
from ddir_torch.cli import main

SMALL_TILES = f"--memory-gb {48 * 130 * BYTES_PER_VALUE / 1e9}"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deblur(line):
    """The record of a command that must succeed."""
    assert main(["deblur", *line.split()]) == 0
    return json.loads(Path(f"{line.split()[2]}.ddir-report.jsonl").read_text())


def beads(light, shape=(48, 48), sigma=1.5, gain=1, seed=0, cell=0):
    truth = np.zeros(shape)
    truth[..., 20:, 20:] = cell
    truth[..., 10::14, 10::14] = light
    photons = np.random.default_rng(seed).poisson(
        ndimage.gaussian_filter(truth, sigma, axes=(-2, -1))
    )
    noise = np.random.default_rng(seed + 1).normal(100, 2 * gain, shape)
    return np.rint(gain * photons + noise).astype(np.uint16)


def scene(shape=(48, 300)):
    truth = samples.camera()[150 : 150 + shape[0], 100 : 100 + shape[1]].astype(float)
    return ndimage.gaussian_filter(truth, 1.5) + np.random.default_rng(0).normal(0, 2, shape)


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.ome.tif"])
def test_beads_beyond_16_bits_keep_their_light(name):
    data = np.stack([beads(3e3), beads(7e5)])  # only the last page overflows
    np.save(name, data) if name == "a.npy" else tifffile.imwrite(name, data)
    record = deblur(f"{name} -o b{name} --sigma 1.5")
    result = np.load("b" + name) if name == "a.npy" else tifffile.imread("b" + name)
    assert (result.dtype, result.shape, record["clipped"]) == (np.float32, data.shape, 0)
    np.testing.assert_allclose((result - 100).sum((1, 2)), [9 * 3e3, 9 * 7e5], rtol=0.03)
    assert "wrote float32" in " ".join(record["notes"])


def test_the_type_may_be_forced_and_clipping_is_counted():
    np.save("a.npy", beads(7e5))
    assert deblur("a.npy -o float.npy --sigma 1.5 --dtype float32")["clipped"] == 0
    beyond = (np.abs(np.load("float.npy") - 65535 / 2) > 65536 / 2).sum()
    assert deblur("a.npy -o same.npy --sigma 1.5 --dtype same")["clipped"] == beyond >= 9
    assert np.load("same.npy").dtype == np.uint16
    assert deblur("a.npy -o b.png --sigma 1.5")["clipped"] == beyond
    assert main(["deblur", "a.npy", "-o", "c.png", "--sigma", "1.5", "--dtype", "float32"]) == 1


@pytest.mark.parametrize("gamma", ["none", "srgb"])
def test_a_picture_for_display_is_clipped_and_that_is_counted(gamma):
    Image.fromarray((beads(2000) - 90).clip(0, 255).astype(np.uint8)).save("a.png")
    record = deblur(f"a.png -o b.tif --sigma 1.5 --gamma {gamma}")
    deblur(f"a.png -o float.tif --sigma 1.5 --gamma {gamma} --dtype float32")
    values = tifffile.imread("float.tif")
    assert tifffile.imread("b.tif").dtype == np.uint8
    assert record["clipped"] == ((values > 255.5) | (values < -0.5)).sum() > 0


def test_a_series_has_one_calibration_and_one_psf_for_each_channel():
    channels = (
        beads(4e3, (4, 64, 64), 1.2, gain=1, cell=60),
        beads(4e3, (4, 64, 64), 1.8, gain=4, seed=5, cell=60),
    )
    tifffile.imwrite("a.ome.tif", np.stack(channels, 1), metadata={"axes": "TCYX"})
    for name, sigma in (("narrow", 1.2), ("wide", 1.8)):
        np.save(name, ddir.gaussian_psf(sigma))
    record = deblur("a.ome.tif -o b.ome.tif --psf narrow.npy --psf wide.npy --save-psf psf.npy")
    places = [page["position"] for page in record["pages"]]
    assert places == [{"T": time, "C": channel} for time in range(4) for channel in range(2)]
    for channel, (gain, name) in enumerate([(1, "narrow.npy"), (4, "wide.npy")]):
        first, *later = record["pages"][channel::2]
        assert all(page["estimates"] == first["estimates"] for page in later)
        assert first["estimates"]["gain"]["value"] == pytest.approx(gain, rel=0.25)
        assert first["estimates"]["offset"]["value"] == pytest.approx(100, abs=gain)
        assert first["estimates"]["read_noise"]["value"] == pytest.approx(2 * gain, rel=0.25)
        assert (first["noise_model"], first["psf"]) == ("Poisson-Gaussian", f"read from {name}")
    peaks = [float(ddir.gaussian_psf(sigma).max()) for sigma in (1.2, 1.8)]
    np.testing.assert_allclose(np.load("psf.npy").max((1, 2)), peaks, rtol=1e-3)

    document = ElementTree.fromstring(tifffile.tiffcomment("b.ome.tif"))
    said = {pair.get("K"): pair.text for pair in document.iterfind(".//{*}M")}
    assert (said["processing"], said["method"]) == ("deconvolved", record["method"])
    assert said["software"] == f"ddir-torch {record['release']}"
    assert float(said["gain, channel 1"]) == pytest.approx(
        first["estimates"]["gain"]["value"], 1e-4
    )


def test_richardson_lucy_is_the_textbooks_above_the_offset():
    data = beads(4e3).astype(np.float32)
    np.save("a.npy", data)
    flags = "--method richardson-lucy --max-iterations 12 --offset 100 --boundary zeros"
    record = deblur(f"a.npy -o b.npy --sigma 1.5 {flags}")
    psf, counts, image = ddir.gaussian_psf(1.5).numpy(), (data - 100).clip(0), np.ones(data.shape)
    for _ in range(12):
        ratio = counts / signal.convolve2d(image, psf, "same")
        image *= signal.convolve2d(ratio, psf, "same") / signal.convolve2d(
            1 + 0 * data, psf, "same"
        )
    np.testing.assert_allclose(np.load("b.npy"), image + 100, rtol=1e-3)
    assert (record["method"], record["status"], record["iterations"]) == (
        "richardson-lucy",
        "fixed_count",
        12,
    )
    data[3, 3] = np.nan
    np.save("a.npy", np.tile(data, (1, 5)))
    assert deblur(f"a.npy -o c.npy --sigma 1.5 {flags} {SMALL_TILES}")["tiles"] > 1
    np.testing.assert_allclose(np.load("c.npy")[8:, :40], image[8:, :40] + 100, rtol=0.02)


@pytest.mark.parametrize("tiles", ["", SMALL_TILES], ids=["whole", "tiled"])
def test_an_offset_a_wild_pixel_or_a_fill_leaves_the_rest_alone(tiles):
    def restored(name, data):
        np.save(f"{name}.npy", data)
        record = deblur(f"{name}.npy -o {name}.out.npy --sigma 1.5 {tiles}")
        assert record["noise_std"] == pytest.approx(2, rel=0.15)
        return np.load(f"{name}.out.npy"), record

    def error(result):
        return np.sqrt(np.mean((result - samples.camera()[150:198, 100:400])[:, 170:] ** 2))

    plain, _ = restored("plain", data := scene())
    assert np.std(restored("lifted", data + 1e7)[0] - 1e7 - plain) < 0.2
    wild = data.astype(np.float32)
    wild[5, 20], wild[30, 100], wild[40, 140] = -3.4e38, 1e30, -1e30
    result, record = restored("wild", wild)
    assert (sum(record["faults"].values()), np.abs(result).max() < 400) == (3, True)
    assert error(result) < 1.06 * error(plain)
    is_fill = np.add.outer(np.arange(48) / 2, np.arange(300)) < 160  # a whole tile, and a wedge
    for fill in (0, -9999):
        result, record = restored(f"fill{fill}", np.where(is_fill, fill, data).astype(np.float32))
        assert (result[is_fill] == fill).all()
        assert record["faults"] == {"fill values": is_fill.sum()}
        assert error(result) < 1.06 * error(plain)


def test_a_tiled_picture_resumes(monkeypatch):
    np.save("a.npy", scene().astype(np.float32))
    reconstruct, solves = ddir.reconstruct, []

    def stopped_once(*arguments, **options):
        solves.extend([1] * (options.get("max_iterations") != 0))
        if len(solves) == 3:
            solves.append(0)
            raise KeyboardInterrupt
        return reconstruct(*arguments, **options)

    tiles = deblur(f"a.npy -o unbroken.npy --sigma 1.5 {SMALL_TILES}")["tiles"]
    monkeypatch.setattr(ddir, "reconstruct", stopped_once)
    command = f"a.npy -o b.npy --sigma 1.5 {SMALL_TILES}"
    assert main(["deblur", *command.split()]) == 130
    assert f"2 of {tiles} tiles were done" in deblur(command)["notes"]
    assert sum(solves) == tiles + 1
    np.testing.assert_array_equal(np.load("b.npy"), np.load("unbroken.npy"))
    assert not list(Path().glob(".*"))


def test_jpegs_of_any_quality_share_a_batch(monkeypatch):
    Path("in").mkdir()
    for quality in (70, 85, 95):
        picture = Image.fromarray(scene((32, 32)).astype(np.uint8))
        picture.save(f"in/{quality}.jpg", quality=quality)
    reconstruct, sizes = ddir.reconstruct, []
    monkeypatch.setattr(
        ddir, "reconstruct", lambda g, v, **more: sizes.append(len(v)) or reconstruct(g, v, **more)
    )
    assert main(["deblur", "in", "-o", "out", "--sigma", "1.5"]) == 0
    assert sizes == [3]


def test_a_helper_thread_takes_its_ranks_gpu(monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    with transfer.thread_on(torch.device("cuda", 3)) as helper:
        assert helper.submit(chosen.copy).result() == [torch.device("cuda", 3)]


@pytest.mark.parametrize(
    ("shape", "flags"),
    [
        ((2, 48, 48), "--sigma 1.5"),
        ((48, 300), f"--sigma 1.5 {SMALL_TILES}"),
        ((6, 48, 100), f"--sigma 0.5,1.5,1.5 --memory-gb {10 * 60 * 80 * BYTES_PER_VALUE / 1e9}"),
    ],
    ids=["pages", "tiles", "a volume's tiles"],
)
def test_the_support_marks_the_beads_and_not_the_blank(shape, flags):
    data = beads(3e3, shape)
    data[..., 31:, :] = beads(0, shape)[..., 31:, :]
    np.save("a.npy", data)
    record = deblur(f"a.npy -o b.npy {flags} --save-support support.npy --plot")
    support = np.load("support.npy")
    assert (support.shape, record["tiles"] > 1) == (shape, "memory" in flags)
    assert (support[..., 10:30:14, 10::14] == 255).all()
    assert (support[..., 42:, :] > 0).mean() < 0.02
    assert Image.open("b.npy.ddir-plot.png").width >= 2000
    assert main(f"deblur a.npy -o c.npy {flags} --no-verify --save-support s.npy".split()) == 2


def test_a_blank_is_named_but_not_a_blank_tile():
    data = beads(3e3, (2, 48, 300))
    data[0], data[1, :, 60:] = beads(0, (48, 300)), beads(0, (48, 240))
    np.save("a.npy", data)
    record = deblur(f"a.npy -o b.npy --sigma 1.5 --verify {SMALL_TILES}")
    assert [(page["verified"], page["blank"]) for page in record["pages"]] == [(1, 1), (1, 0)]
    assert "no structure was found in 1 of its 2 problems" in " ".join(record["notes"])


def test_a_photographs_blank_tile_is_no_more_verified_than_the_rest():
    data = scene()
    data[:, 150:] = np.random.default_rng(1).normal(120, 2, (48, 150))
    np.save("a.npy", data)
    assert not deblur(f"a.npy -o b.npy --sigma 1.5 {SMALL_TILES}")["verified"]
