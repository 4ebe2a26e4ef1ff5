import numpy as np
import pytest
from scipy import ndimage

from benchmarks.phantoms import random_phantom, with_photon_noise
from ddir_torch.io.scans import Frames, Scan
from ddir_torch.preparation.paganin import filter_length, retrieved
from ddir_torch.preparation.projections import binned
from ddir_torch.preparation.turn import find_turn, turns_backwards

VALUES = np.random.default_rng(0).uniform(0.5, 1, (41, 3, 30))
SCAN = Scan(Frames.of(VALUES), (41,))


def views_of(scan, rows):
    return np.array([row.views for row in scan.read(rows)])


def test_paganins_filter_is_the_published_formula_in_any_block_of_rows():
    pixel, wavelength = 2e-3, 1.239842e-6 / 25
    mirrored = np.pad(VALUES, ((0, 41), (0, 0), (0, 30)), "symmetric")
    squared = np.fft.fftfreq(82, pixel)[:, None, None] ** 2 + np.fft.fftfreq(60, pixel) ** 2
    spectrum = np.fft.fft2(mirrored, axes=(0, 2)) / (1 + np.pi * wavelength * 10 * 200 * squared)
    expected = np.fft.ifft2(spectrum, axes=(0, 2)).real[:41, :, :30]
    scan = retrieved(SCAN, filter_length(200, 25, 10, pixel), holds_counts=True)
    for rows in (range(41), [0, 20, 40]):
        np.testing.assert_allclose(views_of(scan, rows), expected[rows], atol=2e-4)


def test_a_missing_sample_stays_missing_and_spoils_no_other():
    values = ndimage.uniform_filter(VALUES, 9)
    expected = views_of(retrieved(Scan(Frames.of(values.copy()), ()), 2, False), range(41))
    values[20, 1, 15] = expected[20, 1, 15] = np.nan
    found = views_of(retrieved(Scan(Frames.of(values), ()), 2, False), range(41))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_binning_is_the_mean_of_blocks():
    expected = VALUES[:40, :, :28].reshape(10, 4, 3, 7, 4).mean((1, 4))
    np.testing.assert_allclose(views_of(binned(SCAN, 4), [0, 3, 9]), expected[[0, 3, 9]], 1e-6)


@pytest.mark.parametrize("has_end", [False, True])
def test_a_half_acquisitions_end_is_found_or_called_unsure(has_end):
    angles, turns = np.linspace(0, 360, 180 + has_end, endpoint=has_end), []
    for seed in range(10, 22):
        scan = random_phantom(52, seed).line_integrals(angles, 72, center=12.2)
        turns.append(find_turn(with_photon_noise(scan, seed=seed)))
    is_right = [np.allclose(turn.angles, angles) for turn in turns]
    assert all(right or not turn.is_end_sure for right, turn in zip(is_right, turns, strict=True))
    assert sum(is_right) >= 10


@pytest.mark.parametrize("arc", [360, 205])
def test_the_way_in_which_a_fan_turns(arc):
    angles = np.arange(0, arc, 2.0)
    scan = random_phantom(52).line_integrals(angles, 128, center=62, source_distance=400)
    scan = with_photon_noise(scan)
    assert [turns_backwards(scan, sign * angles, 400) for sign in (1, -1)] == [False, True]
