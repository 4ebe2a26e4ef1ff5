"""Photon noise, bad pixels and volumes, on specimens that SciPy blurs."""

import io
from itertools import islice

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data as samples

import ddir_torch as ddir
from benchmarks.measured.specimens import GAIN, OFFSET, best_lucy, psnr, record, widefield_psf
from ddir_torch.denoisers import specimen, specimen_layers
from ddir_torch.denoisers.default import default_prior
from ddir_torch.denoisers.volume import VolumePrior
from ddir_torch.estimation.noise.reading import read_noise
from ddir_torch.training import specimen_prior

PSF = ddir.gaussian_psf(2.0).numpy()
BLUR = ddir.Blur(PSF, "open")


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)


def _filaments(peak: float, side: int = 96) -> tuple[torch.Tensor, np.ndarray]:
    counts, truth, _ = record("filaments", (side, side), PSF, peak, seed=100)
    return _tensor(counts), truth


@pytest.mark.parametrize(("gain", "offset", "read"), [(2, 100, 3), (0.4, 1600, 4), (1, 0, 0)])
def test_the_camera_is_read_from_one_picture(gain, offset, read):
    random = np.random.default_rng(0)
    light = ndimage.gaussian_filter(2e4 * (random.random((256, 256)) < 2e-3), 2)
    data = random.normal(offset + gain * random.poisson(light), read)
    line = read_noise(ddir.Operator(), data := _tensor(data)[None, None], None).line(data)
    assert float(line.gain) == pytest.approx(gain, rel=0.12)
    assert float(line.background) == pytest.approx(offset, abs=0.1 * max(read, 1))
    assert float(line.dark_variance) == pytest.approx(read**2, rel=0.12, abs=0.05)


def test_a_hot_pixel_is_found_with_a_given_noise_level_too():
    data, _ = _filaments(200)
    assert not ddir.reconstruct(BLUR, data, noise_std=8, iterations=0).faults
    data[40, 50] = 65535
    faults = ddir.reconstruct(BLUR, data, noise_std=8, iterations=0).faults
    assert faults["hot pixels"].nonzero().tolist() == [[40, 50]]


def test_a_psf_that_is_too_wide_for_a_specimen_is_doubted():
    data, _ = _filaments(200)
    right, wide = (
        ddir.reconstruct(ddir.Blur(ddir.gaussian_psf(s), "open"), data) for s in (2, 2.7)
    )
    assert (right.status, wide.status) == (ddir.Status.NOISE_LEVEL_REACHED, ddir.Status.DOUBTFUL)
    assert "too wide" in str(wide)


@pytest.mark.parametrize("peak", [30, 2000])
def test_beats_richardson_lucy_and_keeps_flux_and_background(peak):
    data, truth = _filaments(peak)
    result = ddir.reconstruct(BLUR, data)
    image = result.image.numpy() - OFFSET
    assert result.converged
    assert "photons" in repr(result)
    assert psnr(image, truth) > best_lucy(BLUR, data.numpy() - OFFSET, truth).psnr
    assert image.sum() == pytest.approx(truth.sum(), rel=0.03)
    assert image.min() > -0.5


def test_photon_counts_keep_their_light():
    truth = _filaments(3, side=160)[1] / GAIN
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, 2))
    image = ddir.reconstruct(ddir.Blur(PSF), _tensor(counts)).image
    assert float(image.sum()) == pytest.approx(counts.sum(), rel=0.01)
    assert image.min() >= 0


def test_units_the_psfs_sum_and_batch_mates_do_not_matter():
    data, _ = _filaments(300, side=64)
    alone = ddir.reconstruct(BLUR, data).image
    for scale, psf_sum in ((1e-6, 1), (1, 50)):
        scaled = ddir.reconstruct(ddir.Blur(psf_sum * PSF, "open"), scale * data).image
        torch.testing.assert_close(scaled * psf_sum / scale, alone, rtol=5e-3, atol=0)
    plain = 100 + torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    both = ddir.reconstruct(BLUR, torch.stack([plain, data, data * torch.nan])[:, None])
    torch.testing.assert_close(both.image[1, 0], alone, rtol=5e-3, atol=0)
    torch.testing.assert_close(both.image[0, 0], ddir.reconstruct(BLUR, plain).image)
    assert both.status[2] == ddir.Status.NOT_FINITE


def test_a_given_camera_bounds_and_sharpness_are_honoured():
    data, _ = _filaments(300, side=64)
    camera = ddir.PoissonGaussian(gain=2, offset=103, read_noise=3)
    result = ddir.reconstruct(BLUR, data, fidelity=camera, bounds=(None, 300))
    assert "gain 2, background 103 ± 3" in repr(result)
    assert 103 - 1e-3 <= result.image.min() < result.image.max() == 300
    smooth, sharp = (
        ddir.reconstruct(BLUR, data, method=ddir.PreconditionedDDIR(sharpness=value)).image
        for value in (-1, 1)
    )
    assert sharp.diff().norm() > 1.05 * smooth.diff().norm()
    with_tv = ddir.reconstruct(BLUR, data, fidelity=camera, denoiser=ddir.TotalVariation())
    assert with_tv.image.min() == pytest.approx(103)
    for wrong in ({"gain": 0}, {"read_noise": -1}, {"offset": float("nan")}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            ddir.PoissonGaussian(**wrong)


def test_a_psf_far_too_wide_is_not_called_a_success():
    data, _ = _filaments(2000, side=64)
    wrong = ddir.Blur(ddir.gaussian_psf(4.0))
    assert not ddir.reconstruct(wrong, data, fidelity=ddir.PoissonGaussian()).converged


def test_bad_pixels_and_a_cosmic_ray_are_found_and_cost_little():
    data, truth = _filaments(300)
    hot, dead = torch.zeros(2, *data.shape, dtype=torch.bool)
    hot[[0, 17, 40, 41, 95], [0, 60, 33, 33, 50]] = hot[range(70, 78), range(10, 18)] = True
    dead[[5, 30, 52, 88], [80, 31, 52, 7]] = True
    result = ddir.reconstruct(BLUR, data.masked_fill(hot, 65535).masked_fill(dead, 0))
    assert torch.equal(result.faults["hot pixels"], hot)
    assert torch.equal(result.faults["dead pixels"], dead)
    clean = ddir.reconstruct(BLUR, data).image
    assert psnr(result.image.numpy() - OFFSET, truth) > psnr(clean.numpy() - OFFSET, truth) - 0.1


@pytest.mark.parametrize(("actual", "given"), [(0.4, 0.4), (0.6, 0.6), (1, 1), (2, 2), (0.9, 2.5)])
def test_no_star_is_taken_for_a_bad_pixel(actual, given):
    random = np.random.default_rng(1)
    stars = (random.random((128, 128)) < 0.02) * 10 ** random.uniform(1, 6, (128, 128))
    data = random.normal(100 + random.poisson(ndimage.gaussian_filter(stars, actual)), 2)
    blur = ddir.Blur(ddir.gaussian_psf(float(given)))
    assert not ddir.reconstruct(blur, _tensor(data), fidelity=ddir.BadPixels(), iterations=0).faults


@pytest.mark.parametrize("noise", ["faint", "white", "photons", "jpeg"])
@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee"])
def test_a_dark_photograph_is_no_specimen_and_has_no_bad_pixels(name, noise):
    random, scene = np.random.default_rng(0), np.atleast_3d(getattr(samples, name)())[..., 0]
    data = ndimage.gaussian_filter(255 * (scene[40:296:2, 100:356:2] / 255) ** 2, 1.2)
    if noise == "photons":
        data = random.poisson(2 * data)
    else:
        data = random.normal(data, 0.01 if noise == "faint" else 1.5)
    if noise == "jpeg":
        Image.fromarray(data.clip(0, 255).astype(np.uint8)).save(file := io.BytesIO(), "JPEG")
        data = np.asarray(Image.open(file))
    blur = ddir.Blur(ddir.gaussian_psf(1.2))
    result = ddir.reconstruct(blur, _tensor(data), iterations=0)
    assert "photons" not in result.fidelity.summary
    assert not result.faults


def test_stars_under_a_bright_sky_need_no_photon_noise_to_be_sharpened():
    random = np.random.default_rng(2)
    stars = (random.random((96, 96)) < 0.004) * random.uniform(200, 1000, (96, 96))
    data = random.normal(ndimage.gaussian_filter(stars, 1.5), 1)  # with the sky subtracted
    blur = ddir.Blur(ddir.gaussian_psf(1.5))
    image = ddir.reconstruct(blur, _tensor(data)).image.numpy()
    rival = ddir.richardson_lucy(blur, _tensor(data), 100).numpy()
    assert psnr(image, stars) > psnr(rival, stars)
    assert image.sum() == pytest.approx(data.sum(), rel=0.01)


def test_a_widefield_stack_beats_richardson_lucy():
    counts, truth, psf = record("filaments", (16, 40, 40), widefield_psf((11, 15, 15)), 1000, 100)
    blur = ddir.Blur(psf, "open", ndim=3, voxel_size=(2.5, 1, 1))
    result = ddir.reconstruct(blur, _tensor(counts))
    assert result.converged
    rival = best_lucy(blur, counts - float(OFFSET), truth)
    assert psnr(result.image.numpy() - OFFSET, truth) > rival.psnr


def test_the_volume_prior_uses_every_axis_by_its_spacing():
    planes = default_prior(torch.device("cpu"), torch.float32, "blur")
    noisy = torch.randn(1, 1, 12, 1, 1, generator=torch.Generator().manual_seed(0)) * 0.1
    noisy, sigma = noisy.expand(-1, -1, -1, 12, 12), torch.tensor([0.1])  # varies only along z
    close, far = (
        VolumePrior(planes, size).denoise(noisy, sigma, noisy)[0] - noisy
        for size in ((1, 1, 1), (6, 1, 1))
    )
    assert float(close.norm() / far.norm()) == pytest.approx((2 / 3) / (2 / 8), rel=0.01)
    with pytest.raises(ValueError, match="voxel_size"):
        ddir.Blur(PSF, voxel_size=(1, 1, 1))


def test_the_networks_in_bands_equal_the_whole(monkeypatch):
    monkeypatch.setenv("DDIR_KERNELS", "torch")
    like = 3, torch.device("cpu"), torch.float32
    prior, refiner = specimen.specimen_prior(*like), specimen.specimen_refiner(*like)
    clues, setting = torch.randn(16, 1, 3, 230, 9).unbind(), torch.zeros(1, 2)
    whole = prior(clues[:11], setting, 1), refiner(clues)
    monkeypatch.setattr(specimen_layers, "_VOXELS_FOR_EACH_HALO_ROW", 1)
    in_bands = prior(clues[:11], setting, 1), refiner(clues)
    torch.testing.assert_close(in_bands, whole, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "table"),
    [
        (specimen.SpecimenPrior, specimen_prior._PRIOR_SIZES),
        (specimen.SpecimenRefiner, specimen_prior._REFINER_SIZES),
    ],
)
def test_training_moves_every_weight_and_the_file_keeps_them(kind, table, monkeypatch, tmp_path):
    monkeypatch.setitem(table, 2, table[2]._replace(batch=2, specimens=3, psfs=2))
    network = kind(2)
    before = [weights.clone() for weights in network.parameters()]
    assert np.isfinite(list(islice(specimen_prior.train(network, 10, 0.01), 2))).all()
    network.save(tmp_path / "weights.safetensors")
    loaded = kind.load(tmp_path / "weights.safetensors")
    for old, new, stored in zip(before, network.parameters(), loaded.parameters(), strict=True):
        assert not torch.equal(old, new)
        assert torch.equal(new, stored)
