"""The commands on what a microscopist or a tomographer brings, from the file to the result."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from benchmarks.measured.detection import OFFSET, READ_NOISE, SIGMA, spots
from benchmarks.phantoms import random_phantom
from ddir_torch.cli import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, source, output, flags):
    """The record of a command that must succeed."""
    assert main([command, source, "-o", output, *flags.split()]) == 0
    return json.loads(Path(f"{output}.ddir-report.jsonl").read_text())


@pytest.mark.parametrize(
    ("shape", "blur"),
    [((300, 300), "--sigma 2"), ((300, 300), "--blind"), ((30, 100, 100), "--sigma 1,2,2")],
    ids=["picture", "blind", "volume"],
)
def test_a_budget_that_no_tile_fits_is_named_before_the_work(shape, blur, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    def said(gigabytes):
        assert main(f"deblur a.npy -o b.npy {blur} --memory-gb {gigabytes}".split()) == 130
        return capsys.readouterr().err

    np.save("a.npy", np.random.default_rng(0).random(shape, np.float32))
    monkeypatch.setattr("ddir_torch.batch.deblur.task.DeblurringTask.solve", stop)
    [needed] = re.findall(r"0\.0005 GB cannot be held: .* needs \D+([\d.]+) GB", said(0.0005))
    assert "cannot be held" in said(0.9 * float(needed))
    assert "cannot be held" not in said(1.1 * float(needed))


def test_a_scans_slices_go_to_ome_zarr_with_their_voxel_size():
    zarr = pytest.importorskip("zarr")
    sinogram = random_phantom(26, count=6).line_integrals(np.arange(0, 180, 2), 64)
    np.save("scan.npy", np.stack([sinogram, 2 * sinogram, 3 * sinogram]))
    for name in ("slices.npy", "slices.ome.zarr"):
        run("ct", "scan.npy", name, "--method fbp --cell-size 0.1")
    group = zarr.open_group("slices.ome.zarr", mode="r")
    np.testing.assert_array_equal(group["0"][:], np.load("slices.npy"))
    [image] = group.attrs["multiscales"]
    assert [(a["name"], a["unit"]) for a in image["axes"]] == [(a, "micrometer") for a in "zyx"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == pytest.approx([100] * 3)


def test_a_fits_image_beyond_16_bits_keeps_its_light():
    fits = pytest.importorskip("astropy.io.fits")
    stars = np.zeros((48, 48))
    stars[10::14, 10::14] = 7e5
    counts = 100 + np.random.default_rng(0).poisson(ndimage.gaussian_filter(stars, 1.5) + 5)
    fits.writeto("a.fits", counts.astype(np.uint16))
    record = run("deblur", "a.fits", "b.fits", "--sigma 1.5")
    result = fits.getdata("b.fits")
    assert (result.dtype.kind, record["clipped"], result.max() > 65535) == ("f", 0, True)
    assert (result - 105).sum() == pytest.approx(stars.sum(), rel=0.03)


def test_the_measured_lattice_bead_keeps_its_light(data_folder):
    shutil.copyfile(data_folder / "microscopy/lattice_bead.tif", "a.tif")
    record = run("deblur", "a.tif", "b.tif", "--psf a.tif")
    data, result = (tifffile.imread(name).astype(float) for name in ("a.tif", "b.tif"))
    is_near = np.zeros(data.shape, bool)
    is_near[10:51, 51:92, 44:85] = True
    before, after = ((x[is_near] - x[~is_near].mean()).sum() for x in (data, result))
    assert (record["clipped"], result.max() > 65535) == (0, True)
    assert after == pytest.approx(before, rel=0.05)


def test_a_blank_stack_stays_blank_under_a_computed_psf():
    np.save("a.npy", np.random.default_rng(0).normal(300, 20, (8, 32, 32)).astype(np.uint16))
    record = run("deblur", "a.npy", "b.npy", "--na 1.2 --wavelength 520 --voxel-size 300,100,100")
    assert np.abs(np.load("b.npy") - 300.0).max() < 3 * 20
    assert "no structure was found" in " ".join(record["notes"])


def test_steady_spots_stay_steady_in_a_time_lapse():
    frames = [spots(seed, 10, layout=0) for seed in range(5)]
    film = np.stack([frame.data.round().numpy().astype(np.uint16) for frame in frames])
    tifffile.imwrite("a.tif", film, imagej=True, metadata={"axes": "TYX"})
    run("deblur", "a.tif", "b.tif", f"--sigma {SIGMA}")
    light = np.array([frames[0].light(image) for image in tifffile.imread("b.tif")])
    assert light.std(0, ddof=1).mean() < 0.05
    assert light.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("snr", [5, 10])
def test_a_photon_more_or_less_of_offset_changes_no_spot(snr):
    frame = spots(0, snr)
    np.save("a.npy", frame.data.numpy())
    light = []
    for offset in (OFFSET - 1, OFFSET, OFFSET + 1):
        camera = f"--gain 1 --offset {offset} --read-noise {READ_NOISE}"
        run("deblur", "a.npy", f"{offset}.npy", f"--sigma {SIGMA} {camera}")
        light.append(frame.light(np.load(f"{offset}.npy")))
    assert np.abs(np.array(light) / light[1] - 1).max() < 0.3
