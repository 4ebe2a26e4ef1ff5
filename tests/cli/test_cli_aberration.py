"""`--na` on stacks whose PSF has spherical aberration."""

import json

import numpy as np
import pytest
import tifffile

import ddir_torch as ddir
from benchmarks.measured.aberration import OPTICS, shifted_psnr
from benchmarks.measured.specimens import OFFSET, VOXEL_SIZE, record
from ddir_torch.batch.deblur.aberration import fitted_microscope
from ddir_torch.cli import main
from ddir_torch.preparation.optics import Microscope, microscope_psf
from ddir_torch.preparation.psf import prepare_psf
from ddir_torch.preparation.sampling import resized

SHORT = 23, 33, 33


def report_of(folder, counts, *options, axes="ZYX"):
    source, output = folder / "in.tif", folder / "out.tif"
    tifffile.imwrite(source, counts, imagej=True, metadata={"axes": axes})
    assert main(["deblur", str(source), "-o", str(output), *OPTICS, *options]) == 0
    return json.loads(output.with_name(f"{output.name}.ddir-report.jsonl").read_text())


def stack(psf):
    return record("filaments", (20, 48, 48), psf, 3000, seed=11)


def short_psf(**options):
    return microscope_psf(1.2, 0.52, VOXEL_SIZE, SHORT, **options)


def loss(recording, microscope, voxel):
    """Of the fitted PSF against the true one, in dB. Both are cut short, to save time."""
    counts, truth, true_psf = recording
    microscope, waves = fitted_microscope(microscope, voxel, len(counts), counts.__getitem__)
    exact, fitted = (
        ddir.reconstruct(ddir.Blur(psf, "open", 3, voxel), counts).image - OFFSET
        for psf in (true_psf, microscope.psfs(voxel, SHORT, [waves])[0])
    )
    return shifted_psnr(exact, truth) - shifted_psnr(fitted, truth)


def test_a_quarter_wave_costs_under_a_decibel():
    assert loss(stack(short_psf(spherical=0.11)), Microscope(1.2, 0.52, 1.333), VOXEL_SIZE) < 1


def test_the_aperture_that_the_light_fills_is_found():
    counts = record("nuclei", (20, 48, 48), microscope_psf(1.03, 0.52, VOXEL_SIZE, SHORT), 3000, 0)[
        0
    ]
    found, _ = fitted_microscope(Microscope(1.2, 0.52, 1.333), VOXEL_SIZE, 20, counts.__getitem__)
    assert found.na == pytest.approx(1.03, abs=0.1)


def test_a_measured_beads_aberration_costs_under_a_decibel(data_folder):
    bead = tifffile.imread(data_folder / "microscopy/aberrated_bead.tif")[:, 96:160, 96:160]
    bead = resized(prepare_psf(bead)[0], SHORT)
    assert loss(stack(bead / bead.sum()), Microscope(0.85, 0.52, 1.0), (0.3, 0.13, 0.13)) < 1


def test_each_channel_is_fitted_and_a_clean_one_stays(tmp_path):
    channels = [stack(short_psf(spherical=waves)).counts for waves in (0, -0.24)]
    options = "--wavelength", "520,521", "--max-iterations", "1"
    report = report_of(tmp_path, np.stack(channels, 1), *options, axes="ZCYX")
    clean, aberrated = (page["psf"] for page in report["pages"])
    assert "spherical" not in clean
    assert "--spherical -0.2" in aberrated


@pytest.mark.parametrize("depth", [8, -8])
def test_the_stack_tells_which_way_the_depth_grows(tmp_path, depth):
    psf = short_psf(sample_index=1.45, depth=depth)
    counts = record("filaments", (16, 48, 48), psf, 3000, 0).counts
    options = "--sample-index", "1.45", "--depth", "8", "--max-iterations", "1"
    assert f"--depth {depth} in index 1.45" in report_of(tmp_path, counts, *options)["psf"]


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
