"""Each kind of CT file through `ddir ct`: one simulated scan, stored as scanners store it."""

import json
import re
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from scipy import io, ndimage

from benchmarks.measured.scans import sinogram
from benchmarks.phantoms import random_phantom
from ddir_torch.cli import main

ANGLES, CELLS, CENTER, DARK = np.arange(0, 180.0, 3), 64, 33.2, 100
PHANTOMS = [random_phantom(26, seed, count=6) for seed in range(3)]
TRUTH = np.stack([phantom.image(CELLS) for phantom in PHANTOMS])
BEAM = np.random.default_rng(0).uniform(30000, 50000, (3, CELLS)).round()


def integrals(angles=ANGLES, **beam):
    return np.stack([p.line_integrals(angles, CELLS, center=CENTER, **beam) for p in PHANTOMS])


def counts(values, beam=40000):
    return np.random.default_rng(0).poisson(beam * np.exp(-values)).astype(np.uint16)


VIEWS = DARK + counts(integrals().swapaxes(0, 1), BEAM)  # (angles, rows, cells)
FLATS = np.stack([DARK + BEAM] * 4).astype(np.uint16)
DARKS = np.full((2, 3, CELLS), DARK, np.uint16)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ct(path, options=""):
    return main(["ct", str(path), "-o", "out.tif", "--overwrite", *options.split()])


def slices_of(path, options=""):
    assert ct(path, f"--method fbp {options}") == 0
    return tifffile.imread("out.tif")


def assert_shows(image, truth=TRUTH):
    """Smoothed, FBP is within 5%. A slice that is mirrored or a pixel off is not."""
    assert image.shape == truth.shape
    error = ndimage.gaussian_filter(image - truth, 1, axes=(-2, -1))
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(truth)


def pixel_size():
    """In micrometres."""
    with tifffile.TiffFile("out.tif") as file:
        page = file.pages[0]
        unit = 1 if file.is_imagej else {2: 25400, 3: 10000}[page.resolutionunit]
        return unit / page.resolution[0]


def record():
    return json.loads(Path("out.tif.ddir-report.jsonl").read_text().splitlines()[-1])


def write_stack(path, pages):
    tifffile.imwrite(path, pages, photometric="minisblack")


def write_nxtomo(is_linked=False, units="degree"):
    """With flats before and after the views, and a frame that is marked invalid amid them."""
    frames = np.concatenate([DARKS, FLATS[:2], VIEWS[:9], 0 * VIEWS[:1], VIEWS[9:], FLATS[2:]])
    keys = np.repeat([2, 1, 0, 3, 0, 1], [2, 2, 9, 1, len(VIEWS) - 9, 2])
    angles = np.zeros(len(keys))
    angles[keys == 0] = np.radians(ANGLES) if units == "rad" else ANGLES
    with h5py.File("scan.nxs", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["image_key"], detector["x_pixel_size"] = keys, 0.0065
        detector["x_pixel_size"].attrs["units"] = "mm"
        file.create_dataset("entry0000/sample/rotation_angle", data=angles).attrs["units"] = units
        if not is_linked:
            detector["data"] = frames
            return
        with h5py.File("frames.h5", "w") as other:
            other["data"] = frames
        if is_linked == "virtual":
            layout = h5py.VirtualLayout(frames.shape, frames.dtype)
            layout[:] = h5py.VirtualSource("frames.h5", "data", frames.shape)
            detector.create_virtual_dataset("data", layout)
        else:
            detector["data"] = h5py.ExternalLink("frames.h5", "data")


@pytest.mark.parametrize(
    ("is_linked", "units"), [(False, "degree"), (True, "rad"), ("virtual", "deg")]
)
def test_nxtomo(is_linked, units):
    write_nxtomo(is_linked, units)
    assert_shows(slices_of("scan.nxs"))
    assert pixel_size() == pytest.approx(6.5)


@pytest.mark.parametrize("is_linked", [True, "virtual"])
def test_a_missing_linked_file_is_named(is_linked, capsys):
    write_nxtomo(is_linked)
    Path("frames.h5").unlink()
    assert ct("scan.nxs") == 1
    assert re.search(r"frames\.h5.*keep the linked files", capsys.readouterr().err)


@pytest.mark.parametrize("compression", [{}, hdf5plugin.Blosc(), hdf5plugin.Bitshuffle()])
def test_data_exchange_without_angles_or_darks(compression, capsys):
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=VIEWS - DARK, **compression)
        file["exchange/data_white"] = FLATS - DARK
    assert_shows(slices_of("scan.h5"))
    assert "half a turn" in capsys.readouterr().err


def test_a_filter_that_is_not_installed_is_named(capsys):
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset(
            "exchange/data", VIEWS.shape, "u2", compression=401, allow_unknown_filter=True
        )
    assert ct("scan.h5") == 1
    assert "HDF5 filter 401" in capsys.readouterr().err


@pytest.mark.parametrize("layout", ["stack", "folders", "one folder"])
def test_projections_with_flats_and_darks(layout):
    if layout == "stack":
        for name, pages in (("views", VIEWS), ("flats", FLATS), ("darks", DARKS)):
            write_stack(f"{name}.tif", pages)
        assert_shows(slices_of("views.tif", "--flats flats.tif --darks darks.tif"))
        return
    for name, pages in (("views", VIEWS), ("flats", FLATS), ("darks", DARKS)):
        folder = Path(name if layout == "folders" else "views")
        folder.mkdir(exist_ok=True)
        for number, page in enumerate(pages if folder.name == name else pages[:1]):
            tifffile.imwrite(folder / f"{name}_{number}.tif", page)  # 10 sorts before 2 as text
    fields = "--flats flats --darks darks"
    if layout == "one folder":
        fields = "--flats views/flats_0.tif --darks views/darks_0.tif"
    assert_shows(slices_of("views", fields))


@pytest.mark.parametrize(
    "variables",
    [
        {"sinogram": integrals()[0], "theta": ANGLES},
        {"data": integrals()[0].T, "angles": np.radians(ANGLES + 360 * 46)},
        {"scan": {"sino": integrals()[0], "angles": ANGLES}, "preview": np.eye(5)},
    ],
    ids=["degrees", "transposed, radians", "struct"],
)
def test_a_sinogram_in_a_mat_file(variables):
    io.savemat("scan.mat", variables)
    assert_shows(slices_of("scan.mat"), TRUTH[0])


@pytest.mark.parametrize(
    ("angles", "words"),
    [
        (ANGLES, "half a turn: 60 even steps from 0° up to 180°"),
        (np.linspace(0, 360, 121), "a full turn: 121 even steps from 0° through 360°"),
    ],
)
def test_counts_and_their_turn_are_recognised(angles, words, capsys):
    tifffile.imwrite("scan.tif", counts(integrals(angles)[0]))
    assert_shows(slices_of("scan.tif"), TRUTH[0])
    said = capsys.readouterr().err
    assert words in said
    assert "took the values for counts" in said


def test_transmissions_are_counts_too():
    np.save("scan.npy", np.exp(-integrals()))
    assert_shows(slices_of("scan.npy"))


@pytest.mark.parametrize(
    "angles",
    [ANGLES + 16560, ANGLES[::-1], np.arange(0, 181.0, 3), np.arange(0, -361.0, -4)],
    ids=["many turns", "backwards", "through 180°", "through -360°"],
)
def test_any_list_of_angles_gives_the_same_slices(angles):
    np.save("scan.npy", integrals(angles))
    np.savetxt("angles.txt", angles)
    assert_shows(slices_of("scan.npy", "--angles angles.txt"))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fan_beam_that_turns_either_way(sign, capsys):
    np.save("scan.npy", integrals(sign * np.arange(0, 360, 3), source_distance=100))
    beam = "--source-distance 10 --detector-distance 30 --cell-size 0.4"
    assert_shows(slices_of("scan.npy", beam))
    assert ("negated the angles" in capsys.readouterr().err) == (sign < 0)
    assert pixel_size() == pytest.approx(100)


def test_a_preview_is_that_part_of_the_whole():
    write_nxtomo()
    np.testing.assert_allclose(slices_of("scan.nxs")[1:], slices_of("scan.nxs", "--slices 1:3"))


def test_a_cones_preview_is_that_part_of_the_volume():
    phantom, angles = random_phantom(18, balls=True), np.arange(0, 360, 6)
    np.save("scan.npy", phantom.line_integrals(angles, 48, source_distance=80, rows=40))
    beam = "--cone --source-distance 80 --detector-distance 0"
    whole = slices_of("scan.npy", beam)
    np.testing.assert_allclose(
        slices_of("scan.npy", f"{beam} --slices 28:31"), whole[28:31], 0, 1e-4
    )
    assert record()["geometry"]["rows"] != [0, 40]


def _without_air():
    phantom = random_phantom(90, count=30)
    return counts(phantom.line_integrals(ANGLES, CELLS)) // 4 + 20000


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (_without_air(), "", "--counts or --line-integrals"),
        (integrals(ANGLES * 0.6), "", "neither half a turn nor a full turn.*--angles"),
        (integrals(), "--source-distance 99 --detector-distance 0", "no full turn.*--angles"),
        (integrals(), "--cone", "--cone needs --source-distance"),
        (integrals(), "--slices 5:9", "has slices 0:3"),
        (integrals(), "--flats flats.npy", "2×50 but its projections are 3×64"),
        (_without_air(), "--counts --angles 0:120", "--center"),
    ],
)
def test_what_cannot_be_told_is_refused_and_the_option_named(values, options, message, capsys):
    np.save("scan.npy", values)
    np.save("flats.npy", np.ones((2, 50)))
    assert ct("scan.npy", options) == 1
    assert re.search(message, capsys.readouterr().err)
    assert not Path("out.tif").exists()


def test_containers_without_a_scan_say_what_they_hold(capsys):
    io.savemat("two.mat", {"a": np.eye(9), "b": np.eye(8)})
    with h5py.File("other.h5", "w") as file:
        file["volume"] = VIEWS
    assert (ct("two.mat"), ct("other.h5")) == (1, 1)
    said = capsys.readouterr().err
    assert "a (9, 9), b (8, 8)" in said
    assert "holds volume (60, 3, 64)" in said


@pytest.mark.parametrize(
    "options",
    [
        "--slices 3",
        "--source-distance 100",
        "--cell-size 0",
        "--flats missing.tif",
        "--flats scan.npy --line-integrals",
        "--squared --counts",
    ],
)
def test_wrong_usage(options, capsys):
    np.save("scan.npy", integrals())
    assert ct("scan.npy", options) == 2
    assert options.split()[0] in capsys.readouterr().err


def test_the_neutron_scan_needs_no_option_and_has_no_rings(data_folder):
    path = data_folder / "ct/neutron360.tif"
    assert ct(path, "--every 4") == 0
    ours, found = tifffile.imread("out.tif"), record()
    assert found["converged"]
    assert found["geometry"]["center"] == pytest.approx(245, abs=0.5)

    def rings(image):
        """The height of what goes round the axis at the two bad cells' distances."""
        radii = np.hypot(*np.indices(image.shape) - len(image) // 2).round().astype(int)
        profile = np.array(ndimage.median(image, radii, range(50, 120)))
        return np.abs(profile - ndimage.median_filter(profile, 9)).max()

    scanner, views = sinogram(path, 0, 1)
    assert max(rings(ours), rings(slices_of(path))) < rings(scanner.fbp(views).numpy()) / 3


@pytest.mark.parametrize(
    ("name", "shape", "center"),
    [
        ("k11/k11-18014.nxs", (22, 26, 26), 12.5),
        ("htc2022_ta_sparse_example.mat", (560, 560), 279.5),
    ],
)
def test_measured_containers(data_folder, name, shape, center):
    assert slices_of(data_folder / "ct" / name).shape == shape
    assert record()["geometry"]["center"] == pytest.approx(center, abs=1)
