import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples
from skimage import transform

import ddir_torch as ddir
from ddir_torch.estimation.noise.terms import SensorNoise
from ddir_torch.operators.selection import Selection

CAMERA = samples.camera()[::2, ::2] / 255
PHANTOM = transform.resize(samples.shepp_logan_phantom(), (128, 128))
DISC = np.hypot(*np.mgrid[-4:5, -4:5]) <= 4
PSFS = {
    "gaussian": ddir.gaussian_psf(1.5).numpy(),
    "defocus": DISC / DISC.sum(),
    "motion": np.eye(9) / 9,
}


def calibrated(blur, data):
    data = data[None, None]
    bound = blur.bind(data, Selection.all_of(data))
    return SensorNoise().calibrate(bound, ddir.Measurement(data), data)[1]


def deviation(data, clean):
    return (data - clean).abs().square().mean().sqrt().item()


@pytest.mark.parametrize("psf", PSFS.values(), ids=PSFS)
@pytest.mark.parametrize("grey_levels", [0.5, 2, 8])
def test_within_5_percent_for_a_cropped_blur_in_8_bits(psf, grey_levels, device):
    clean = torch.tensor(ndimage.convolve(CAMERA, psf)[10:-10, 10:-10] * 255).float().to(device)
    data = (clean + grey_levels * torch.randn_like(clean)).round()
    estimate = ddir.estimate_noise(ddir.Blur(psf, "open"), data)
    assert estimate.item() == pytest.approx(deviation(data, clean), rel=0.05)


def test_rounding_alone_is_found():
    clean = torch.tensor(ndimage.gaussian_filter(CAMERA, 1.5) * 255)
    estimate = ddir.estimate_noise(ddir.Blur(PSFS["gaussian"]), clean.round())
    assert estimate.item() == pytest.approx(12**-0.5, rel=0.05)


@pytest.mark.parametrize("level", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("detectors", [None, 128])
@pytest.mark.parametrize("squared", [False, True])
def test_within_15_percent_for_sinograms(level, detectors, squared):
    model = ddir.Radon(128, np.arange(0, 180, 3), detectors=detectors)
    model = ddir.SquaredMagnitude(model) if squared else model
    clean = model(torch.tensor(PHANTOM).float())
    data, _ = ddir.add_noise(clean, level)
    assert ddir.estimate_noise(model, data).item() == pytest.approx(
        deviation(data, clean), rel=0.15
    )


@pytest.mark.parametrize("level", [0.0005, 0.003, 0.01])
def test_the_ripple_of_a_busy_object_is_not_taken_for_photon_noise(level):
    model = ddir.SquaredMagnitude(ddir.Radon(128, np.linspace(1, 180, 60)))
    clean = model(torch.tensor(samples.binary_blobs(128, rng=0)).float())
    data, _ = ddir.add_noise(clean, level)
    assert ddir.estimate_noise(model, data).item() == pytest.approx(
        deviation(data, clean), rel=0.15
    )


@pytest.mark.parametrize("photons", [1e3, 1e4, 1e5])
def test_within_15_percent_for_a_transmission_scan(photons):
    radon = ddir.Radon(128, np.arange(0, 180, 2))
    clean = radon(torch.tensor(CAMERA[::2, ::2]).float()) / 30
    data = -(torch.poisson(photons * (-clean).exp()) / photons).log()
    assert ddir.estimate_noise(radon, data).item() == pytest.approx(
        deviation(data, clean), rel=0.15
    )


def test_each_problem_has_its_own_estimate():
    blur = ddir.Blur(PSFS["gaussian"])
    levels = torch.tensor([[0.003], [0.03]])
    data, delta = ddir.add_noise(blur(torch.tensor(CAMERA).expand(3, 1, -1, -1)), levels)
    data[0, 1, 0, 5, 5] = torch.inf
    expected = delta / 256
    expected[0, 1] = torch.nan
    estimate = ddir.estimate_noise(blur, data)
    torch.testing.assert_close(estimate, expected, rtol=0.03, atol=0, equal_nan=True)


def test_photon_noise_is_told_from_white_noise():
    blur = ddir.Blur(PSFS["gaussian"])
    clean = blur(torch.tensor(CAMERA))
    assert calibrated(blur, clean + 0.02 * torch.randn_like(clean)).weights is None
    data = torch.poisson(clean * 300) / 300 + 0.005 * torch.randn_like(clean)
    model = calibrated(blur, data)
    weights = model.weights[0, 0]
    assert weights[clean < 0.2].mean() > 2 * weights[clean > 0.7].mean()
    weighted = deviation(weights.sqrt() * data, weights.sqrt() * clean)
    assert model.noise_std.item() == pytest.approx(weighted, rel=0.05)


def test_saturation_does_not_sway_the_estimate():
    blur = ddir.Blur(PSFS["gaussian"])
    data = (blur(1.5 * torch.tensor(CAMERA)) + 0.01 * torch.randn(256, 256)).clamp(max=1)
    assert ddir.estimate_noise(blur, data).item() == pytest.approx(0.01, rel=0.05)


def test_an_undersampled_spectrum_shows_its_noise_where_it_is_measured_twice():
    lines = torch.rand(256) < 0.4
    scanner = ddir.Mask(lines) @ ddir.Fourier()
    clean = scanner(torch.tensor(CAMERA))
    data = (clean + 0.003 * torch.randn_like(clean)) * lines
    assert ddir.estimate_noise(scanner, data).item() == pytest.approx(0.003, rel=0.05)


def test_a_callable_is_read_from_the_data_alone():
    blur = ddir.Blur(PSFS["gaussian"])
    data = blur(torch.tensor(CAMERA)) + 0.01 * torch.randn(256, 256)
    assert ddir.estimate_noise(lambda u: blur(u), data).item() == pytest.approx(0.01, rel=0.05)
