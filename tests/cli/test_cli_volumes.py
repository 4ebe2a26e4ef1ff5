"""`ddir deblur` on what microscopes and telescopes record."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal

import ddir_torch as ddir
from ddir_torch.batch.deblur import restorer
from ddir_torch.batch.memory import BYTES_PER_VALUE
from ddir_torch.cli import main
from ddir_torch.preparation.optics import microscope_psf
from ddir_torch.preparation.sampling import resized


def specimen(shape=(12, 32, 32), seed=0):
    rng = np.random.default_rng(seed)
    return 2e4 * ndimage.gaussian_filter(1.0 * (rng.random(shape) > 0.99), 0.8)


def recorded(truth, sigmas):
    rng = np.random.default_rng(1)
    photons = rng.poisson(ndimage.gaussian_filter(truth, sigmas))
    return np.rint(photons + rng.normal(100, 2, truth.shape)).astype(np.uint16)


def gaussian(*sigmas):
    point = np.zeros([2 * round(4 * sigma) + 1 for sigma in sigmas], np.float32)
    point[tuple(np.array(point.shape) // 2)] = 1
    return ndimage.gaussian_filter(point, sigmas)


def gain(truth, before, after):
    errors = [np.mean((x - 100.0 - truth) ** 2) for x in (before, after)]
    return 10 * np.log10(errors[0] / errors[1])


def save(name, array, axes, micrometres=None):
    z, x = micrometres or (None, None)
    calibration = {"spacing": z, "unit": "um"} if z else {}
    metadata = {"axes": axes, **calibration}
    tifffile.imwrite(name, array, imagej=True, resolution=x and (1 / x, 1 / x), metadata=metadata)


def deblur(line):
    return main(["deblur", *line.split()])


def record_of(output):
    return json.loads(Path(f"{output}.ddir-report.jsonl").read_text())


def room_for(values):
    return f"--memory-gb {values * BYTES_PER_VALUE / 1e9}"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_stack_with_sigmas_or_a_finer_bead_stack(capsys):
    truth = specimen()
    save("a.tif", data := recorded(truth, (1.2, 1.3, 1.3)), "ZYX", (0.3, 0.1))
    assert deblur("a.tif -o sigma.tif --sigma 1.2,1.3,1.3 --plot") == 0
    exact = gain(truth, data, tifffile.imread("sigma.tif"))
    assert exact > 4
    assert Image.open("sigma.tif.ddir-plot.png").height > 900  # two rows of cuts

    bead = np.pad(3e6 * gaussian(3.6, 2.6, 2.6), [(30, 12), (3, 9), (8, 4)]) + 200
    save("bead.tif", np.random.default_rng(0).poisson(bead).astype("u2"), "ZYX", (0.1, 0.05))
    assert deblur("a.tif -o bead_result.tif --psf bead.tif") == 0
    assert "resampled the PSF from voxels of 100×50×50 nm to 300×100×100" in capsys.readouterr().err
    assert gain(truth, data, tifffile.imread("bead_result.tif")) > exact - 1


def test_a_hyperstack_goes_through_whole_with_a_psf_for_each_channel():
    sigmas = (0.8, 1.2, 1.2), (1.2, 1.6, 1.6)
    truth = np.stack([specimen((2, 8, 24, 24), seed) for seed in (0, 1)], axis=2)  # TZCYX
    data = np.stack([recorded(truth[:, :, c], (0, *sigmas[c])) for c in (0, 1)], axis=2)
    save("a.tif", data, "TZCYX", (0.3, 0.1))
    kernels = np.stack([resized(gaussian(*sigma), (7, 9, 9)) for sigma in sigmas])
    for channel, kernel in enumerate(kernels):
        np.save(f"psf{channel}.npy", kernel)
    assert deblur("a.tif -o b.tif --psf psf0.npy --psf psf1.npy") == 0
    with tifffile.TiffFile("b.tif") as tiff:
        result = tiff.asarray()
        assert (tiff.series[0].axes, tiff.imagej_metadata["spacing"]) == ("TZCYX", 0.3)
    assert result.dtype == np.uint16
    for time in (0, 1):
        for channel in (0, 1):
            assert gain(*(x[time, :, channel] for x in (truth, data, result))) > 3
    assert len(record_of("b.tif")["pages"]) == 4

    save("first.tif", data[0], "ZCYX", (0.3, 0.1))  # with no series, each is calibrated alone
    assert deblur("first.tif -o c.tif --psf psf0.npy --psf psf1.npy") == 0
    for channel in (0, 1):
        blur = ddir.Blur(kernels[channel], "open", ndim=3, voxel_size=(3, 1, 1))
        alone = ddir.reconstruct(blur, torch.tensor(data[0, :, channel]).float()).image
        # The steps with momentum amplify rounding, and the file holds integers.
        np.testing.assert_allclose(tifffile.imread("c.tif")[:, channel], alone, rtol=2e-3, atol=1)


def test_a_computed_psf_takes_the_files_voxel_size(capsys):
    truth = specimen((10, 32, 32))
    psf = microscope_psf(1.2, 520, (250, 90, 90), (19, 63, 63), pinhole=1)
    light = signal.fftconvolve(truth, psf, "same").clip(0)
    save("a.tif", data := recorded(light, 0), "ZYX", (0.25, 0.09))
    assert deblur("a.tif -o b.tif --na 1.2 --wavelength 520 --pinhole 1 --save-psf psf.tif") == 0
    assert "computed a confocal PSF" in capsys.readouterr().err
    np.testing.assert_allclose(tifffile.imread("psf.tif"), psf, atol=1e-7)
    assert gain(truth, data, tifffile.imread("b.tif")) > 3


def test_tiles_of_a_volume_show_no_seam_and_resume(monkeypatch, capsys):
    truth = specimen((10, 72, 72))
    np.save("a.npy", data := recorded(truth, 1).astype(np.float32))
    assert deblur("a.npy -o whole.npy --sigma 1,1,1") == 0

    reconstruct, solves = ddir.reconstruct, []

    def stopped_once(*arguments, **options):
        if options.get("max_iterations") != 0:
            solves.append(1)
            if len(solves) == 3:
                raise KeyboardInterrupt
        return reconstruct(*arguments, **options)

    monkeypatch.setattr(ddir, "reconstruct", stopped_once)
    command = f"a.npy -o tiled.npy --sigma 1,1,1 {room_for(18 * 54 * 54)}"
    assert (deblur(command), os.path.exists("tiled.npy")) == (130, False)
    assert deblur(command) == 0
    assert "2 of 4 tiles are done" in capsys.readouterr().err
    assert (len(solves), record_of("tiled.npy")["tiles"]) == (5, 4)
    whole, tiled = np.load("whole.npy"), np.load("tiled.npy")
    assert gain(truth, data, tiled) > gain(truth, data, whole) - 0.2
    for axes in ((0, 1), (0, 2)):
        errors = [((x - 100 - truth) ** 2).mean(axes) for x in (whole, tiled)]
        assert (errors[1] / errors[0]).max() < 1.4


def whole_and_tiled(data, blur, room):
    """The two results, and their records."""
    np.save("a.npy", data)
    assert deblur(f"a.npy -o whole.npy {blur}") == 0
    assert deblur(f"a.npy -o tiled.npy {blur} {room_for(room)}") == 0
    assert record_of("tiled.npy")["tiles"] > 1
    return np.load("whole.npy"), np.load("tiled.npy"), *map(record_of, ("whole.npy", "tiled.npy"))


@pytest.mark.parametrize("seen", ["whole", "in blocks"])
def test_tiles_keep_a_dim_third_at_its_one_photon(seen, monkeypatch):
    truth = specimen((24, 96, 96) if seen == "whole" else (8, 96, 96)) + 30
    truth[:, :, :32] = 1
    if seen == "in blocks":
        monkeypatch.setattr(restorer, "_VALUES_CALIBRATED_WHOLE", 0)
    data = recorded(truth, 1).astype(np.float32)
    whole, tiled, _, record = whole_and_tiled(data, "--sigma 1,1,1", (len(data) + 8) * 53 * 53)
    assert record["tiles"] == 9
    assert [x[:, :, :26].mean() for x in (whole, tiled)] == pytest.approx([101, 101], abs=0.2)
    assert gain(truth, data, tiled) > gain(truth, data, whole) - 0.5


def test_a_volume_that_the_device_cannot_hold_is_cut_further(monkeypatch):
    def small_device(blur, data, reconstruct=ddir.reconstruct, **options):
        if data.numel() > 6 * 40 * 60:
            raise torch.OutOfMemoryError
        return reconstruct(blur, data, **options)

    truth = specimen((6, 24, 110))
    np.save("a.npy", data := recorded(truth, 1))
    monkeypatch.setattr(ddir, "reconstruct", small_device)
    assert deblur("a.npy -o b.npy --sigma 1,1,1") == 0
    assert record_of("b.npy")["tiles"] > 1
    assert gain(truth, data, np.load("b.npy")) > 3


def test_a_given_camera_is_used_and_hot_pixels_are_counted():
    truth = specimen((64, 64))
    data = 2 * recorded(truth, 1.5)
    data[[5, 30, 50], [40, 9, 33]] = 65535
    np.save("a.npy", data)
    for gain_given in (2, 8):
        flags = f"--gain {gain_given} --offset 200 --read-noise 4"
        assert deblur(f"a.npy -o {gain_given}.npy --sigma 1.5 {flags}") == 0
    right, wrong = record_of("2.npy"), record_of("8.npy")
    assert right["noise_std"] == pytest.approx(np.sqrt(16 + 4 * truth.mean()), rel=0.1)
    assert wrong["noise_std"] > 1.8 * right["noise_std"]
    assert sum(right["faults"].values()) == 3
    assert (np.load("2.npy") - 200.0).sum() == pytest.approx(2 * truth.sum(), rel=0.03)


def test_a_fits_cube_keeps_its_header_and_its_nan_pixels_are_counted(capsys):
    fits = pytest.importorskip("astropy.io.fits")
    truth = np.stack([specimen((48, 48), seed) for seed in (0, 1)])
    data = np.stack([recorded(truth[0], 1), recorded(truth[1], 2)]).astype(np.float32)
    holed = data.copy()
    holed[0, 5, 5:8], holed[1, 40, 0] = np.nan, np.inf
    fits.writeto("a.fits", holed, fits.Header({"OBJECT": "M 31"}))
    fits.writeto("psf.fits", np.stack([np.pad(gaussian(1, 1), 4), gaussian(2, 2)]))
    assert deblur("a.fits -o b.fits --psf psf.fits") == 0
    result, header = fits.getdata("b.fits", header=True)
    assert header["OBJECT"] == "M 31"
    assert min(gain(*band) for band in zip(truth, data, result, strict=True)) > 3
    assert record_of("b.fits")["faults"] == {"NaN pixels": 4}
    assert "4 NaN pixels" in capsys.readouterr().err


def test_tiles_count_each_nan_once_even_where_a_tile_has_nothing_else():
    data = recorded(specimen((60, 400)), 1).astype(np.float32)
    data[:, :150], data[::7, 150::9] = np.nan, np.nan
    np.save("a.npy", data)
    assert deblur(f"a.npy -o b.npy --sigma 1 {room_for(60 * 130)}") == 0
    assert record_of("b.npy")["faults"] == {"NaN pixels": np.isnan(data).sum()}
    assert np.isfinite(np.load("b.npy")).all()


def test_tiles_fill_a_wide_gap_and_count_faults_as_the_whole_does():
    data = recorded(specimen((60, 400)), 1.5).astype(np.float32)
    data[:, :150], data[5::20, 170::63] = np.nan, 60000
    whole, tiled, *records = whole_and_tiled(data, "--sigma 1.5", 60 * 130)
    for record in records:
        assert record["faults"] == {"NaN pixels": np.isnan(data).sum(), "hot pixels": 12}
    assert records[1]["delta"] == pytest.approx(records[0]["delta"], rel=0.05)
    assert np.abs(tiled - whole)[:, :130].max() < records[0]["noise_std"]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("page.tif --psf psf.tif", 1, ["9×11×11", "32×32", "no axis of depth"]),
        ("film.tif --psf psf.tif", 1, ["9×11×11", "12×32×32 (TYX)"]),
        ("stack.tif --psf psf.tif --psf psf.tif", 1, ["2×9×11×11", "12×32×32", "no 2 channels"]),
        ("stack.tif --psf zeros.tif", 2, ["9×11×11", "12×32×32", "no light"]),
        ("stack.tif --psf noise.tif", 2, ["9×11×11", "12×32×32", "no peak"]),
        ("stack.tif --psf flat.tif", 1, ["9×11×11", "12×32×32", "no peak"]),
        ("stack.tif --psf film.tif", 2, ["TYX", "12×32×32 (ZYX)"]),
        ("stack.tif --na 1.4 --wavelength 500", 1, ["--voxel-size Z,Y,X"]),
        ("stack.tif --na 1.4 --wavelength 0.5", 2, ["nanometres"]),
        ("stack.tif --na 1.4 --wavelength 500 --voxel-size 0.3,0.1,0.1", 2, ["nanometres"]),
        ("stack.tif --sigma 1 --pinhole 1", 2, ["needs --na"]),
        ("stack.tif --sigma 1,1,1 --blind", 2, ["for pictures"]),
        ("stack.tif --sigma 1,1,1,1", 2, ["Z,Y,X"]),
        ("stack.tif --sigma 1 --gain 0", 2, ["--gain"]),
    ],
)
def test_a_blur_that_cannot_belong_to_the_data(capsys, arguments, status, words):
    data, psf = recorded(specimen(), 1), gaussian(1, 1.25, 1.25)
    noise = np.random.default_rng(0).normal(100, 3, psf.shape).astype(np.float32)
    save("page.tif", data[0], "YX")
    save("film.tif", data, "TYX")
    stacks = {"stack": data, "psf": psf, "zeros": 0 * psf, "flat": 0 * psf + 7, "noise": noise}
    for name, array in stacks.items():
        save(f"{name}.tif", array, "ZYX")
    assert deblur(f"{arguments} -o out.tif") == status
    printed = capsys.readouterr().err
    assert [word for word in words if word not in printed] == []
    assert not os.path.exists("out.tif")
