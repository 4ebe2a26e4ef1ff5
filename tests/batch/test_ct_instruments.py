"""`ddir ct` on scans as real instruments store and spoil them."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.transform import iradon

from benchmarks.measured.scans import psnr
from benchmarks.phantoms import Phantom, random_phantom, with_detector_faults, with_photon_noise
from benchmarks.simulated_scans import (
    WHITE,
    hardened,
    projections,
    propagated,
    write_nikon,
    write_pictures,
)
from ddir_torch.batch.results.outputs import Outputs
from ddir_torch.cli import main

SIDE, SOURCE, TURN, HALF_TURN = 32, 64, np.arange(0, 360, 7.5), np.arange(0, 180, 2.0)
BALLS = random_phantom(13, 1, balls=True, count=8)
VOLUME = BALLS.image(SIDE, SIDE)
CONE = projections(BALLS, -TURN, SIDE, SIDE, center=16.2, source_distance=SOURCE)
BEAM = f"--cone --source-distance {SOURCE} --detector-distance 0 --angles 0:-360"
DISCS = random_phantom(26, count=6)
SLICE, SINOGRAM = DISCS.image(64), DISCS.line_integrals(HALF_TURN, 64, center=33.2)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ct(scan, options="", output="out.npy"):
    if isinstance(scan, np.ndarray):
        np.save("scan.npy", scan)
        scan = "scan.npy"
    return main(["ct", str(scan), "-o", output, "--overwrite", *options.split()])


def solved(scan, options=""):
    assert ct(scan, options) == 0
    return np.load("out.npy")


def fbp(scan, options=""):
    return solved(scan, f"--method fbp {options}")


def record():
    return json.loads(Path("out.npy.ddir-report.jsonl").read_text().splitlines()[-1])


def error(image, truth):
    """Smoothed, FBP is within 0.07. A slice that is mirrored or a pixel off is not."""
    smooth = ndimage.gaussian_filter(image - truth, 1, axes=(-2, -1))
    return np.linalg.norm(smooth) / np.linalg.norm(truth)


def test_a_nikon_folder_of_64_cubed_needs_no_flag():
    balls, angles = random_phantom(27, balls=True), np.arange(0, -360, -7.5)
    write_nikon(Path("part"), projections(balls, angles, 64, 64, source_distance=192), 192)
    tifffile.imwrite("part/part_preview.tif", np.zeros((64, 64), np.uint16))
    assert psnr(solved("part", "--slices 30:34"), balls.image(64, 64)[30:34]) > 30


@pytest.mark.parametrize("name", ["part", "part/part.xtekct"])
def test_a_nikon_scan_in_millimetres(name):
    write_nikon(Path("part"), CONE, SOURCE)
    assert error(0.05 * fbp(name, "--units mm"), VOLUME) < 0.07
    assert not any("negated" in note for note in record()["notes"])


def test_each_scanners_folder_is_one_input_of_a_larger_one():
    for name in ("a", "b"):
        write_nikon(Path("scans", name), CONE, SOURCE)
    assert ct("scans", "--method fbp --slices 15:17", "out/") == 0
    assert sorted(path.name for path in Path("out").glob("*.tif")) == ["a.tif", "b.tif"]


def test_a_short_bruker_scan_that_turns_backwards():
    angles = np.arange(0, -220, -4.0)
    scan = projections(BALLS, angles, SIDE, SIDE, offset=-3, source_distance=SOURCE)
    write_pictures(Path("bone"), "bone_", scan, first=0)
    tifffile.imwrite("bone/bone_arc.tif", np.zeros((9, 9), np.uint16))
    Path("bone/bone_.log").write_text(
        f"[Acquisition]\nFilename Prefix=bone_\nNumber Of Files=  {len(angles)}\n"
        "Optical Axis (line)=  12\nObject to Source (mm)=1.28\nCamera to Source (mm)=5\n"
        "Image Pixel Size (um)=20\nRotation Step (deg)=4\n"
    )
    assert error(fbp("bone")[8:24], VOLUME[8:24]) < 0.1
    assert record()["geometry"]["orbit_row"] == pytest.approx(12.5, abs=0.6)


@pytest.mark.parametrize("name", ["scan.pca", "unireconstruction.xml", "data settings XRE.txt"])
def test_a_geometry_file_that_is_not_read_is_named_with_the_flags(name, capsys):
    write_pictures(Path("scan"), "view", CONE)
    tifffile.imwrite("scan/preview.tif", np.zeros((SIDE, SIDE), np.uint16))
    Path("scan", name).touch()
    assert ct("scan", "--projections") == 1
    assert re.search(f"{name} is .*--source-distance", capsys.readouterr().err)
    assert error(fbp("scan", f"{BEAM} --slices 14:18"), VOLUME[14:18]) < 0.07
    assert "left out 1 picture(s) not named like the projections: preview.tif" in record()["notes"]


def write_nxtomo(passed, angles, **lengths):
    """Lengths are named by their place, with __ for /."""
    with h5py.File("scan.nx", "w") as file:
        frames = np.concatenate([np.ones_like(passed[:, :1]), passed], 1).swapaxes(0, 1)
        file["entry/instrument/detector/data"] = np.random.default_rng(0).poisson(WHITE * frames)
        file["entry/instrument/detector/image_key"] = [1] + [0] * len(angles)
        file["entry/sample/rotation_angle"] = np.r_[0, angles]
        for name, (value, unit) in lengths.items():
            file.create_dataset(f"entry/{name.replace('__', '/')}", data=value).attrs["units"] = (
                unit
            )


@pytest.mark.parametrize("camera", [200, 2000], ids=["direct", "behind a lens"])
def test_nxtomo_with_distances_is_a_cone(camera):
    write_nxtomo(
        np.exp(-CONE),
        -TURN,
        instrument__source__distance=(-0.05 * SOURCE, "mm"),
        instrument__detector__distance=(0.15e-3 * SOURCE, "m"),
        instrument__detector__x_pixel_size=(camera, "um"),
        sample__x_pixel_size=(50, "um"),
    )
    assert error(0.05 * fbp("scan.nx", "--units mm"), VOLUME) < 0.07
    assert record()["geometry"]["cell_size"] == pytest.approx(0.2)


@pytest.mark.parametrize(("metres", "status"), [(145, 0), (0.1, 1)])
def test_a_sources_distance_alone_matters_only_if_it_is_short(metres, status):
    write_nxtomo(np.exp(-SINOGRAM[None]), HALF_TURN, instrument__source__distance=(-metres, "m"))
    assert ct("scan.nx", "--method fbp") == status


def test_paganins_filter_with_a_beamlines_own_values():
    pores = random_phantom(20, 3, balls=True, count=5)
    values = np.r_[0.01, [-0.01] * 5]
    fine = Phantom(2 * pores.centres, 2 * pores.radii, values / 2)
    passed = propagated(projections(fine, HALF_TURN[::2], 48, 96, center=48.5), 100, 20, 40, 0.002)
    write_nxtomo(
        passed.reshape(24, 2, -1, 48, 2).mean((1, 4)),
        HALF_TURN[::2],
        instrument__source__distance=(-145, "m"),
        instrument__detector__distance=(0.04, "m"),
        instrument__beam__incident_energy=(20000, "eV"),
        sample__x_pixel_size=(4, "um"),
    )
    truth = Phantom(pores.centres, pores.radii, values).image(48, 24)[11:13]
    image = solved("scan.nx", "--delta-beta 100 --slices 11:13")
    assert psnr(image, truth) > 26
    assert "source_distance" not in record()["geometry"]
    is_plain = ndimage.minimum_filter(truth, 5) == ndimage.maximum_filter(truth, 5)
    assert np.abs(image - truth)[is_plain].max() < 0.15 * truth.max()
    assert psnr(fbp("scan.nx", "--slices 11:13"), truth) < 20


def test_every_slice_of_a_tilted_axis_is_as_sharp_as_an_upright_ones():
    def scores(moved, options=""):
        centers = 33.35 + np.linspace(-moved, moved, 6)
        scan = [DISCS.line_integrals(HALF_TURN, 64, center=center) for center in centers]
        return np.array([psnr(x, SLICE) for x in fbp(with_photon_noise(np.array(scan)), options)])

    upright = scores(0)
    assert "tilt" not in record()["geometry"]
    assert (scores(2) > upright - 0.5).all()
    found = record()["geometry"]
    assert found["tilt"] == pytest.approx(np.degrees(np.arctan(0.8)), abs=1)
    assert scores(2, "--slices 5:6") > upright[5] - 0.5
    assert (scores(2, f"--tilt {found['tilt']} --center {found['center']}") > upright - 0.5).all()
    assert scores(2, "--tilt 0")[0] < upright[0] - 5


def test_rows_that_lean_with_the_axis_are_levelled():
    upright, turned = (
        with_photon_noise(projections(BALLS, HALF_TURN, SIDE, SIDE, tilt=tilt)) for tilt in (0, -5)
    )
    turned[14] = np.nan
    scores = [
        psnr(fbp(scan, "--angles 0:180 --slices 6:12"), VOLUME[6:12]) for scan in (upright, turned)
    ]
    assert scores[1] > scores[0] - 1.5
    assert record()["geometry"]["tilt"] == pytest.approx(-5, abs=0.9)  # a quarter of a cell


def test_a_cones_offset_and_roll_are_found_or_given():
    scan = projections(BALLS, -TURN, SIDE, SIDE, center=16.2, offset=4, tilt=3, source_distance=64)
    scan = with_photon_noise(scan)
    found = psnr(fbp(scan, BEAM), VOLUME)
    geometry = [record()["geometry"][name] for name in ("orbit_row", "tilt", "center")]
    assert (np.abs(np.subtract(geometry, [19.5, 3, 16.2])) < [0.5, 0.8, 0.1]).all()
    assert found > psnr(fbp(scan, f"{BEAM} --orbit-row 19.5 --roll 3"), VOLUME) - 0.5
    assert found > psnr(fbp(scan, f"{BEAM} --orbit-row 19.5 --roll -3"), VOLUME) + 0.5


@pytest.mark.parametrize(("center", "status"), [(33, 0), (35.2, 1)])
def test_a_center_that_the_data_contradicts_is_doubted(center, status):
    assert ct(with_photon_noise(SINOGRAM), f"--method fbp --strict --center {center}") == status
    assert bool(re.search(r"axis at cell 33\.[12]", " ".join(record()["doubts"]))) == status


def test_beam_hardening_is_noted_and_corrected_on_request():
    clean = random_phantom(26, count=0).line_integrals(HALF_TURN, 64)
    radii = np.hypot(*np.indices((64, 64)) - 32)

    def cupping(image):
        return 1 - image[radii < 5].mean() / image[(radii > 22) & (radii < 24)].mean()

    scan = with_photon_noise(hardened(clean), 1e5)
    assert cupping(fbp(scan)) > 0.2
    assert any("--beam-hardening auto" in note for note in record()["notes"])
    corrected = fbp(scan, "--beam-hardening auto")
    assert abs(cupping(corrected)) < 0.03
    listed = ",".join(map(str, record()["geometry"]["beam_hardening"]))
    np.testing.assert_array_equal(fbp(scan, f"--beam-hardening {listed}"), corrected)


def test_a_scan_without_hardening_is_neither_noted_nor_changed():
    scan = with_photon_noise(SINOGRAM)
    plain = fbp(scan)
    assert not any("hardening" in note for note in record()["notes"])
    assert error(fbp(scan, "--beam-hardening auto"), plain) < 0.01


@pytest.mark.parametrize("window", ["shepp-logan", "hann"])
def test_fbps_windows_are_scikit_images(window):
    scan = with_photon_noise(DISCS.line_integrals(HALF_TURN, 64), 2000)
    ours = fbp(scan, f"--filter {window} --center 32")
    others = {name: iradon(scan.T, HALF_TURN, filter_name=name) for name in ("ramp", window)}
    assert psnr(ours, others[window]) > psnr(ours, others["ramp"]) + 6


def test_fbp_removes_rings():
    clean = with_photon_noise(SINOGRAM)
    assert psnr(fbp(clean), SLICE) - psnr(fbp(with_detector_faults(clean)), SLICE) < 1.5
    assert record()["faults"]["bad cells"] == 2


def test_binning_keeps_the_place_the_axis_and_the_attenuation_per_millimetre():
    scan, lengths = np.stack([SINOGRAM] * 5), "--cell-size 0.1 --units mm"
    coarse = fbp(scan, f"--bin 2 {lengths}")
    assert record()["geometry"]["center"] == pytest.approx(33.2, abs=0.15)
    truth = Phantom(DISCS.centres / 2, DISCS.radii / 2, 10 * DISCS.values).image(32)
    assert coarse.shape == (2, 32, 32)
    assert error(coarse, np.stack([truth] * 2)) < 0.05
    assert fbp(scan, f"--bin 2 --center 33.2 {lengths} --max-value 0.3").max() == pytest.approx(0.3)


def test_binning_a_cone_whose_distances_are_in_cells():
    np.testing.assert_allclose(
        fbp(CONE, f"{BEAM} --bin 2"), fbp(CONE, f"{BEAM} --bin 2 --cell-size 1"), atol=1e-5
    )


def test_hdf5_output_has_the_voxel_size():
    scan, options = np.stack([SINOGRAM] * 4), "--method fbp --cell-size 0.1 --bin 2"
    assert ct(scan, options, "out.h5") == 0
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["data"], solved(scan, options))
        assert file["data"].attrs["element_size_um"] == pytest.approx([200] * 3)


def test_fdk_in_slabs_is_that_of_the_whole(capsys):
    scan = with_detector_faults(with_photon_noise(CONE))
    whole = fbp(scan, BEAM)
    Path("out.npy").unlink()
    np.testing.assert_allclose(fbp(scan, f"{BEAM} --memory-gb 0.0015"), whole, atol=1e-5)
    assert record()["tiles"] > 2
    assert "cannot be held" not in capsys.readouterr().err


def test_the_support_of_a_scan_marks_its_sample_and_not_a_blank_slice():
    scan = with_photon_noise(np.stack([SINOGRAM, 0 * SINOGRAM]))
    assert ct(scan, "--save-support marks.npy") == 0
    sample, blank = np.load("marks.npy") > 0
    assert sample[SLICE > 0].mean() > 0.5
    assert not blank.any()
    assert "no structure was found in 1 of its 2" in " ".join(record()["notes"])


@pytest.fixture(scope="module")
def is_like_the_whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    np.save(folder / "scan.npy", with_photon_noise(CONE))
    assert ct(folder / "scan.npy", BEAM, str(folder / "out.npy")) == 0
    allowed = 1.25 * np.std(np.load(folder / "out.npy") - VOLUME, (1, 2)) + 0.002 * VOLUME.max()
    return lambda slabs: (np.std(slabs - VOLUME, (1, 2)) < allowed).all()


@pytest.mark.xfail(strict=True, reason="11 slices about the orbit: one has 1.8 times the error")
def test_a_thin_slab_about_the_orbit_is_like_the_whole(is_like_the_whole):
    assert is_like_the_whole(solved(with_photon_noise(CONE), f"{BEAM} --memory-gb 0.006"))


def test_a_cone_in_slabs_has_no_seam_and_resumes(is_like_the_whole, monkeypatch, capsys):
    scan, add = with_photon_noise(CONE), Outputs.add
    np.save("scan.npy", scan)

    def add_until_the_last(self, output, part, *rest):
        if part == output.layout.count - 1:
            raise KeyboardInterrupt
        add(self, output, part, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Outputs, "add", add_until_the_last)
        assert ct("scan.npy", f"{BEAM} --memory-gb 0.0065") == 130
    slabs = solved("scan.npy", f"{BEAM} --memory-gb 0.0065")
    assert re.search(r"[1-9] of \d slabs are done", capsys.readouterr().err)
    assert is_like_the_whole(slabs)


@pytest.mark.parametrize(("scan", "options"), [(SINOGRAM, ""), (CONE, BEAM)], ids=["slice", "slab"])
def test_a_budget_that_cannot_be_held_is_named_before_the_work(scan, options, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("ddir_torch.batch.ct.task.TomographyTask.solve", stop)
    assert ct(scan, f"{options} --memory-gb 0.0005") == 130
    assert re.search(r"0\.0005 GB cannot be held: a sl\w+ needs about", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--size 30000", 1, "30000×30000.*limit of 125,000,000.*--max-pixels"),
        ("--angles 0:180:10000000000", 2, "10,000,000,000.*--max-pixels"),
        ("--units mm", 1, "--cell-size"),
        ("--bin 40", 1, "fewer than two of its 64 cells"),
        ("--orbit-row 3", 1, "--cone"),
        ("--delta-beta 100 --energy 20", 1, "add --propagation-distance and --cell-size"),
        ("--delta-beta 9 --energy 9 --propagation-distance 9 --cell-size 1e-6", 1, "millimetres"),
        ("--energy 20", 2, "add --delta-beta"),
        ("--delta-beta 100 --squared", 2, "the paper's model"),
        ("--filter hann", 2, "--method fbp"),
        ("--method fbp --filter box", 2, "ramp, shepp-logan"),
        ("--beam-hardening 1;2", 2, "such as 1,0.2"),
        ("--beam-hardening 1,-3", 1, "falls"),
        ("--tilt nan", 2, "--tilt"),
    ],
)
def test_a_wrong_option_is_refused_with_its_remedy(options, status, message, capsys):
    assert ct(SINOGRAM, options) == status
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    "shape", [(100, 100000, 100000), (100, 10**9, 64), (10**9, 4, 64), (10**5, 4, 10**5)]
)
@pytest.mark.parametrize("place", ["entry/instrument/detector", "exchange"])
def test_a_huge_declared_scan_is_refused_before_it_is_read(shape, place, capsys):
    with h5py.File("scan.nxs", "w") as file:
        file.create_dataset(f"{place}/data", shape, "u2", chunks=(1, 4, 64))
        for name in ("image_key", "theta"):
            file.create_dataset(f"{place}/{name}", shape[:1], "i8", chunks=(64,))
    assert ct("scan.nxs") == 1
    assert re.search("above the limit of .*--max-pixels", capsys.readouterr().err)
