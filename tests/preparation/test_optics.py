"""Computed PSFs, bead stacks and resampling."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

from ddir_torch.preparation.optics import microscope_psf
from ddir_torch.preparation.psf import prepare_psf
from ddir_torch.preparation.sampling import resampled, resized


def spot(shape, sigmas, offset=(0, 0, 0)):
    positions = np.ix_(*(np.arange(n) - n // 2 - o for n, o in zip(shape, offset, strict=True)))
    light = np.exp(-sum((p / s) ** 2 for p, s in zip(positions, sigmas, strict=True)) / 2)
    return light / light.sum()


def test_a_small_aperture_gives_airy_and_sinc():
    psf = microscope_psf(0.1, 500, (5000, 100, 100), (41, 81, 81), index=1)
    psf /= psf.max()
    v = 2 * np.pi * 0.1 / 500 * 100 * np.arange(1, 41)
    np.testing.assert_allclose(psf[20, 40, 41:], (2 * special.j1(v) / v) ** 2, atol=5e-3)
    depths = 5000 * np.arange(-20, 21)
    np.testing.assert_allclose(psf[:, 40, 40], np.sinc(depths * 0.1**2 / 1000) ** 2, atol=5e-3)


def test_a_large_aperture_gives_the_sum_of_its_plane_waves():
    na, index, wavelength = 1.4, 1.515, 520
    grid = np.linspace(-1, 1, 200) * na / index
    x, y = (
        axis[np.hypot(*np.meshgrid(grid, grid)) < na / index] for axis in np.meshgrid(grid, grid)
    )
    z = np.sqrt(1 - x**2 - y**2)
    # Circularly polarised light, turned by an aplanatic lens into each direction.
    along = x + 1j * y
    field = np.stack([1 - x * along / (1 + z), 1j - y * along / (1 + z), -along]) / np.sqrt(z)
    depths, radii = 100 * np.arange(11), 20 * np.arange(31)
    axial, lateral = (
        np.exp(2j * np.pi * index / wavelength * np.outer(*pair))
        for pair in ((depths, z), (x, radii))
    )
    expected = (np.abs(field[:, None] * axial @ lateral) ** 2).sum(0)
    psf = microscope_psf(na, wavelength, (100, 20, 20), (21, 61, 61), index=index)
    np.testing.assert_allclose(psf[10:, 30, 30:] / psf.max(), expected / expected.max(), atol=0.01)


def test_a_closed_pinhole_squares_the_psf_and_an_open_one_does_not():
    def focal_row(**pinhole):
        row = resized(microscope_psf(1.2, 500, (20, 20), (41, 41), **pinhole), (41, 41))[20]
        return row / row.max()

    np.testing.assert_allclose(focal_row(pinhole=0.05), focal_row() ** 2, atol=0.02)
    np.testing.assert_allclose(focal_row(pinhole=5), focal_row(), atol=0.02)


def test_an_aperture_beyond_the_medium_is_refused():
    with pytest.raises(ValueError, match=r"1\.4.*1\.33"):
        microscope_psf(1.4, 500, (100, 100), (9, 9), index=1.33)


@pytest.mark.parametrize("offset", [(0, 0, 0), (-0.4, -0.4, -0.4), (5.3, -7.6, 3.2)])
def test_a_raw_bead_stack_becomes_the_true_kernel(offset):
    shape, sigmas = (31, 40, 40), (2.5, 1.4, 1.4)
    counts = np.random.default_rng(0).poisson(4e5 * spot(shape, sigmas, offset) + 100)
    counts[:, 3, 5] = 30000  # a hot pixel
    counts += np.rint(5e4 * spot(shape, sigmas, (-8, 12, -13))).astype(int)  # another bead
    kernel, notes = prepare_psf(counts.astype(np.uint16))
    assert np.abs(resized(kernel, shape) - spot(shape, sigmas)).sum() < 0.05
    assert float(notes[0].removeprefix("removed a background of ")) == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize(("side", "moved"), [(16, 0), (15, -0.4)])
def test_a_computed_stack_is_centred_only_where_its_middle_is_in_doubt(side, moved):
    shape, sigmas = (side,) * 3, (1.2, 1.2, 1.2)
    kernel = resized(prepare_psf(7 * spot(shape, sigmas, (-0.4, 0, 0)))[0], shape)
    assert np.abs(kernel - spot(shape, sigmas, (moved, 0, 0))).sum() < 0.03


def test_a_widefield_beads_faint_cone_is_kept():
    truth = resized(microscope_psf(1.0, 520, (300, 130, 130), (21, 49, 49)), (21, 49, 49))
    counts = np.random.default_rng(0).poisson(2e6 * truth + 100)
    kernel = resized(prepare_psf(counts)[0], truth.shape)
    np.testing.assert_allclose(kernel.sum((1, 2)), truth.sum((1, 2)), rtol=0.2)


def test_the_measured_bead_is_centred_and_free_of_its_background(data_folder):
    kernel, _ = prepare_psf(tifffile.imread(data_folder / "microscopy/lattice_bead.tif"))
    core = np.clip(kernel - kernel.max() / 4, 0, None)
    assert ndimage.center_of_mass(core) == pytest.approx(np.array(kernel.shape) // 2, abs=0.2)
    assert kernel.size < 40**3


@pytest.mark.parametrize("steps", [(2, 1.5, 1.5), (0.5, 0.7, 1), (3, 1, 1)])
def test_resampling_scales_a_gaussian(steps):
    sigmas = np.array([4.0, 3, 3])
    kernel = resampled(spot((33, 24, 25), sigmas), steps)
    assert np.abs(kernel - spot(kernel.shape, sigmas / steps)).sum() < 0.02
