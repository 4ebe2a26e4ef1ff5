"""`ddir ct`, on sinograms from scikit-image and on a measured scan."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon, radon, resize

from ddir_torch.cli import main
from ddir_torch.io.scans import open_scan, scan
from ddir_torch.preparation.sinograms import from_counts

ANGLES = np.arange(0, 180.0, 4)
PHANTOM = resize(shepp_logan_phantom(), (48, 48), anti_aliasing=True)
SLICES = np.stack([PHANTOM, PHANTOM.T, 0.5 * PHANTOM[::-1]]) / 10
CLEAN = np.stack([radon(image, ANGLES, circle=False).T for image in SLICES])  # 3 × 45 × 68
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.004, CLEAN.shape)


def ct(*arguments):
    return main(["ct", *map(str, arguments)])


def record_of(output):
    return json.loads(Path(f"{output}.ddir-report.jsonl").read_text())


def line_integrals(path, rows):
    found = open_scan(Path(path)).read(rows)
    return np.stack([from_counts(r.views, r.flats.mean(0), r.darks.mean(0)).values for r in found])


def error(image, truth=SLICES):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def write_scan(path, units="degrees", axes="theta:y:x", edit=lambda fields: None):
    generator = np.random.default_rng(0)
    beam = generator.uniform(30000, 50000, (3, 68))
    fields = {
        "data": 100 + generator.poisson(beam * np.exp(-CLEAN.swapaxes(0, 1))),
        "data_white": 100 + generator.poisson(beam, (20, 3, 68)),
        "data_dark": np.full((2, 3, 68), 100),
        "theta": np.radians(ANGLES) if units == "rad" else ANGLES,
    }
    edit(fields)
    with h5py.File(path, "w") as file:
        for name, values in fields.items():
            if name == "theta":
                file.create_dataset("exchange/theta", data=values).attrs["units"] = np.bytes_(units)
                continue
            values = values.transpose([["theta", "y", "x"].index(axis) for axis in axes.split(":")])
            file.create_dataset(f"exchange/{name}", data=values, dtype="u2").attrs["axes"] = axes


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", NOISY)


def test_fbp_equals_scikit_image():
    assert ct("a.npy", "-o", "b.npy", "--method", "fbp", "--size", 48, "--center", 34) == 0
    expected = [iradon(sinogram.T, ANGLES, 48, circle=False) for sinogram in NOISY]
    assert error(np.load("b.npy"), np.array(expected)) < 0.05


def test_a_stack_with_a_shifted_axis_and_shuffled_angles_beats_fbp(device, capsys):
    order = np.random.default_rng(0).permutation(len(ANGLES))
    shifted = np.roll(NOISY, -5, axis=-1)[:, order].astype(np.float32)
    tifffile.imwrite("a.tif", shifted, photometric="minisblack")
    np.savetxt("angles.txt", ANGLES[order])
    common = ["--angles", "angles.txt", "--size", 48, "--device", device]
    assert ct("a.tif", "-o", "b.tif", "--min-value", 0, "--plot", *common) == 0
    found = float(re.search(r"axis at cell ([\d.]+)", capsys.readouterr().err)[1])
    assert found == record_of("b.tif")["geometry"]["center"] == pytest.approx(29, abs=0.1)
    assert ct("a.tif", "-o", "fbp.tif", "--method", "fbp", *common) == 0
    result = tifffile.imread("b.tif")
    assert (result.dtype, result.min()) == (np.float32, 0)
    assert error(result) < 0.5 * error(tifffile.imread("fbp.tif"))
    assert Path("b.tif.ddir-plot.png").exists()


@pytest.mark.parametrize("method", ["preconditioned", "ddir"])
def test_squared_data(method):
    np.save("a.npy", (CLEAN[0] * 1000) ** 2 + np.random.default_rng(0).normal(0, 1500, (45, 68)))
    common = ["--squared", "--size", 48, "--angles", "0:180:45"]
    assert ct("a.npy", "-o", "b.npy", "--method", method, *common) == 0
    assert ct("a.npy", "-o", "fbp.npy", "--method", "fbp", *common) == 0
    errors = [error(np.load(name) / 1000, SLICES[0]) for name in ("b.npy", "fbp.npy")]
    assert max(errors) < 0.3
    if method == "preconditioned":  # the published method stops at twice the noise level
        assert errors[0] < errors[1]


@pytest.mark.parametrize(("units", "axes"), [("degrees", "theta:y:x"), ("rad", "y:theta:x")])
def test_raw_scans_are_corrected_and_read_in_blocks(monkeypatch, units, axes):
    write_scan("a.h5", units, axes)
    monkeypatch.setattr(scan, "_BYTES_PER_READ", 2 * (45 + 22) * 68 * 2)
    np.testing.assert_allclose(open_scan(Path("a.h5")).angles, ANGLES)
    for rows in ([0, 1, 2], [0, 2]):
        assert error(line_integrals("a.h5", rows), CLEAN[rows]) < 0.02


def test_zeros_dead_cells_and_bad_flats_are_masked_and_counted(capsys):
    def damage(fields):
        fields["data"][7, 0, 30:33] = 0
        fields["data"][20, 0] = 0  # a lost frame
        fields["data"][:, 1, 25] = 100
        fields["data_white"][:, 1, 40] = 90
        fields["data"][:, 2, 36] = fields["data_white"][:, 2, 36] = 65535

    write_scan("good.h5")
    write_scan("bad.h5", edit=damage)
    assert ct("good.h5", "bad.h5", "-o", "out", "--size", 48) == 0
    assert f"bad.h5: masked {3 + 68 + 3 * 45} unusable" in capsys.readouterr().err
    good, bad = (error(tifffile.imread(f"out/{name}.tif")) for name in ("good", "bad"))
    assert good < 0.15
    assert bad < 1.25 * good


def test_a_dead_detector_row_gives_an_empty_slice():
    write_scan("a.h5", edit=lambda fields: fields["data_white"][:, 0].fill(0))
    assert ct("a.h5", "-o", "b.npy", "--size", 48) == 0
    assert not np.load("b.npy")[0].any()
    assert error(np.load("b.npy")[1:], SLICES[1:]) < 0.15


def test_a_scan_beside_a_sinogram_of_the_same_name(tmp_path):
    (tmp_path / "in").mkdir()
    write_scan("in/a.h5")
    tifffile.imwrite("in/a.tif", NOISY[0])
    assert ct("in", "-o", "out", "--method", "fbp") == 0
    assert tifffile.imread("out/a.h5.tif").shape == (3, 68, 68)
    assert tifffile.imread("out/a.tif").shape == (68, 68)


def test_three_slices_that_tifffile_tagged_as_colour_planes_are_slices():
    tifffile.imwrite("a.tif", NOISY, photometric="rgb", planarconfig="separate")
    assert ct("a.tif", "a.npy", "-o", "out", "--method", "fbp") == 0
    np.testing.assert_allclose(tifffile.imread("out/a.tif"), np.load("out/a.npy"), atol=1e-6)


def test_every_nth_projection():
    np.save("few.npy", NOISY[:, ::3])
    assert ct("a.npy", "-o", "b.npy", "--every", 3, "--center", 34, "--method", "fbp") == 0
    assert ct("few.npy", "-o", "c.npy", "--center", 34, "--method", "fbp") == 0
    np.testing.assert_allclose(np.load("b.npy"), np.load("c.npy"), atol=1e-6)


@pytest.mark.parametrize(
    ("sinogram", "options", "message"),
    [
        (NOISY, "--angles 0:180:50", "45 projections of 68 cells, but there are 50 angles"),
        (NOISY.mT, "--angles 0:180:45", "68 projections of 45 cells.*45 angles.*transposed"),
        (NOISY.mT, "", "transposed: the sums of its 68 rows.*45 columns"),
        (NOISY.swapaxes(0, 1), "--angles 0:180:45", "45 pages look like projections"),
        (NOISY, "--center 70", "cell 70 is outside the detector.*0 to 67"),
        (NOISY, "--every 45", "leaves one of its 45"),
        (NOISY, "--size 40000", "1,600,000,000 pixels"),
        (NOISY, "--angles 0:0.5", "radians"),
        (np.stack([NOISY[0]] * 3, -1), "", "3 channels"),
    ],
)
def test_bad_geometry_is_refused_with_its_numbers(capsys, sinogram, options, message):
    np.save("a.npy", sinogram)
    assert ct("a.npy", "-o", "b.npy", *options.split()) == 1
    assert re.search(message, capsys.readouterr().err)
    assert not Path("b.npy").exists()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda f: f.pop("data"), r"no projections in /exchange/data.*data_dark \(2, 3, 68\)"),
        (lambda f: f.update(theta=ANGLES[1:]), "45 projections.*44 angles"),
        (lambda f: f.update(data_dark=np.zeros((2, 3, 60))), "3×60 but its projections are 3×68"),
        (lambda f: f.update(data_dark=f["data_white"], data_white=f["data_dark"]), "swapped"),
    ],
)
def test_faulty_scans_are_refused_with_their_numbers(capsys, edit, message):
    write_scan("a.h5", edit=edit)
    assert ct("a.h5", "-o", "b.tif") == 1
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    "options", ["--angles none.txt", "--every 0", "--method fbp --denoiser tv", "--center nan"]
)
def test_wrong_usage(capsys, options):
    assert ct("a.npy", "-o", "b.npy", *options.split()) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_angles_in_radians_get_a_warning(capsys):
    np.save("angles.npy", np.radians(ANGLES))
    ct("a.npy", "-o", "b.npy", "--angles", "angles.npy", "--center", 34, "--method", "fbp")
    assert re.search("^warning: .*radians", capsys.readouterr().err, re.MULTILINE)


def test_the_tooth(data_folder):
    scan = data_folder / "ct/tooth.h5"
    assert ct(scan, "-o", "all.npy", "--method", "fbp", "--size", 400) == 0
    assert ct(scan, "-o", "fbp.npy", "--method", "fbp", "--size", 400, "--every", 4) == 0
    assert ct(scan, "-o", "ours.npy", "--size", 400, "--every", 4) == 0
    reference = np.load("all.npy")
    assert error(np.load("ours.npy"), reference) < error(np.load("fbp.npy"), reference)

    # A wrong axis smears each edge into an arc with a negative side.
    def negative_mass(center):
        moved = ndimage.shift(sinogram, (0, 320 - center), order=3, mode="nearest")
        image = ndimage.gaussian_filter(iradon(moved.T, angles, 400), 1)
        return -image[image < 0].sum()

    [sinogram], angles = line_integrals(scan, [0]), open_scan(scan).angles
    sharpest = min(np.arange(293, 299.1, 0.5), key=negative_mass)
    assert record_of("ours.npy")["geometry"]["center"] == pytest.approx(sharpest, abs=1)
