"""`--na` on stacks whose PSF has spherical aberration."""

import json

import numpy as np
import pytest
import tifffile

import ddir_torch as ddir
from benchmarks.measured.aberration import OPTICS, shifted_psnr, stack
from benchmarks.measured.specimens import OFFSET, VOXEL_SIZE, record
from ddir_torch.cli import main
from ddir_torch.preparation.optics import microscope_psf


def deblurred(folder, counts, *options, axes="ZYX"):
    source, output = folder / "in.tif", folder / f"out{len(list(folder.iterdir()))}.tif"
    tifffile.imwrite(source, counts, imagej=True, metadata={"axes": axes})
    assert main(["deblur", str(source), "-o", str(output), *OPTICS, *options]) == 0
    report = json.loads(output.with_name(f"{output.name}.ddir-report.jsonl").read_text())
    return tifffile.imread(output) - float(OFFSET), report


def test_a_quarter_wave_is_found_and_costs_under_a_decibel(tmp_path):
    counts, truth, _ = stack("filaments", 3000, spherical=0.11)
    image, report = deblurred(tmp_path, counts)
    exact, _ = deblurred(tmp_path, counts, "--spherical", "0.11")
    assert "(the aberration that the stack shows)" in report["psf"]
    assert shifted_psnr(image, truth) > shifted_psnr(exact, truth) - 1


def test_each_channel_is_fitted_and_a_clean_one_stays(tmp_path):
    channels = [stack("filaments", 3000, spherical=waves).counts for waves in (0, -0.24)]
    options = "--wavelength", "520,521", "--max-iterations", "1"
    _, report = deblurred(tmp_path, np.stack(channels, 1), *options, axes="ZCYX")
    clean, aberrated = (page["psf"] for page in report["pages"])
    assert "spherical" not in clean
    assert "--spherical -0.24" in aberrated


@pytest.mark.parametrize("depth", [8, -8])
def test_the_stack_tells_which_way_the_depth_grows(tmp_path, depth):
    psf = microscope_psf(1.2, 0.52, VOXEL_SIZE, (23, 33, 33), sample_index=1.45, depth=depth)
    counts = record("filaments", (16, 48, 48), psf, 3000, 0).counts
    options = "--sample-index", "1.45", "--depth", "8", "--max-iterations", "1"
    assert f"--depth {depth} in index 1.45" in deblurred(tmp_path, counts, *options)[1]["psf"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"na": 1.2, "depth": 5}, "give both"),
        ({"na": 1.2, "sample_index": 1.33}, "give both"),
        ({"na": 1.2, "sample_index": 1.33, "depth": 5000}, "micrometres"),
        ({"na": 1.2, "spherical": float("nan")}, "waves"),
        ({"sigma": 1, "spherical": 0.1}, "needs --na"),
    ],
)
def test_options_that_cannot_act_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ddir.Deblurring(**options)
