"""Models of which the solver knows nothing, with no noise level given."""

import deepinv
import numpy as np
import pytest
import torch
from skimage import data as samples
from skimage import transform
from torch.nn import functional

import ddir_torch as ddir
from benchmarks.models import zoo
from benchmarks.models.measured import mri
from benchmarks.models.rivals import tuned_tv


def small(picture, side=64):
    return torch.tensor(transform.resize(picture, (side, side), anti_aliasing=True)).float()


CAMERA = small(samples.camera())[None, None]
ZEROS = torch.zeros_like(CAMERA)
TINY = torch.stack([small(samples.camera(), 32), small(samples.coins(), 32)])[:, None]


def solved(model, data, start=ZEROS, **options):
    return ddir.reconstruct(model, data, initial=start, **options)


@pytest.mark.parametrize(
    "model",
    [zoo.identity, zoo.inpainting, zoo.clipping, zoo.phase_hologram],
    ids=lambda m: m.__name__,
)
def test_it_beats_total_variation_tuned_on_the_truth(model):
    data, noise = zoo.measured(model, CAMERA, torch.tensor([0.01]))
    result = solved(model, data)
    rival = tuned_tv(model, data, ZEROS + 0.5, noise, lambda u: zoo.score(model, u, CAMERA), 60)
    assert result.converged
    assert zoo.score(model, result.image, CAMERA) > zoo.score(model, rival, CAMERA)


@pytest.mark.parametrize("model", [zoo.inpainting, zoo.blur], ids=lambda m: m.__name__)
def test_the_start_and_the_unit_do_not_matter(model):
    data, _ = zoo.measured(model, CAMERA, torch.tensor([0.01]))
    starts = torch.cat([ZEROS, ZEROS + 0.5, torch.rand_like(ZEROS), ZEROS])
    units = torch.tensor([1, 1, 1, 1000.0]).view(4, 1, 1, 1)
    scores = ddir.psnr(solved(model, units * data, starts).image / units, CAMERA)
    assert scores.max() - scores.min() < 0.2


@pytest.mark.parametrize("level", [0, 0.01])
def test_it_takes_at_most_a_thousand_calls(level):
    data, _ = zoo.measured(zoo.film, CAMERA, torch.tensor([level]))
    counter = zoo.Counted(zoo.film)
    assert solved(counter, data).converged
    assert counter.calls <= 1000


@pytest.mark.parametrize("model", [zoo.blur, zoo.coded_diffraction], ids=lambda m: m.__name__)
def test_redundant_data_determines_its_noise(model):
    data, noise = zoo.measured(model, CAMERA, torch.tensor([0.01]))
    assert not solved(model, data).is_noise_bound
    assert ddir.estimate_noise(model, data, initial=ZEROS) == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize(
    "model", [zoo.inpainting, zoo.compressed_sensing], ids=lambda m: m.__name__
)
def test_other_data_gives_only_a_bound_and_says_so(model):
    data, noise = zoo.measured(model, CAMERA, torch.tensor([0.002]))
    result = solved(model, data)
    assert result.converged
    assert result.noise_std > noise
    assert "only an upper bound" in repr(result)


def test_a_stuck_fit_is_no_success_and_gets_no_advice_on_a_psf():
    def magnitudes(images):
        return torch.fft.fft2(functional.pad(images, [32] * 4)).abs()

    result = solved(magnitudes, zoo.measured(magnitudes, CAMERA, torch.tensor([0.002]))[0])
    assert result.status in (ddir.Status.STALLED, ddir.Status.DOUBTFUL)
    assert "PSF" not in repr(result)


def test_a_complex_image_from_several_coils():
    truth = (CAMERA * torch.exp(1j * torch.linspace(0, 2, 64)))[0, 0]
    data = zoo.multi_coil_mri(truth)
    image = solved(zoo.multi_coil_mri, data, torch.zeros_like(truth)).image
    assert image.shape == truth.shape
    assert (image - truth).norm() < 0.05 * truth.norm()


def test_a_volume_is_told_from_channels_by_ndim():
    truth = torch.stack([TINY[0, 0].roll(n, 1) for n in range(8)])
    is_kept = torch.rand(truth.shape) < 0.15
    volume, channels = (
        solved(lambda u: u * is_kept, truth * is_kept, 0 * truth, ndim=ndim).image
        for ndim in (3, 2)
    )
    assert (volume - truth).norm() < 0.9 * (channels - truth).norm()


def test_unrelated_channels_are_not_denoised_as_colours():
    truth = torch.cat([TINY[0], TINY[1], TINY[0].mT.flip(2)])
    data = zoo.pooling(truth) + 0.01 * torch.randn(3, 16, 16)
    together = solved(zoo.pooling, data, 0 * truth).image
    apart = solved(zoo.pooling, data[:, None], 0 * truth[:, None]).image[:, 0]
    assert ddir.psnr(together, truth) > ddir.psnr(apart, truth) - 0.2


def test_a_shape_error_gives_both_shapes_and_a_remedy_that_works():
    data = zoo.pooling(TINY)
    with pytest.raises(ValueError, match=r"\(2, 1, 8, 8\).*\(2, 1, 16, 16\).*initial"):
        ddir.reconstruct(zoo.pooling, data)
    assert solved(zoo.pooling, data, 0 * TINY, iterations=1).image.shape == TINY.shape


PSF, SHAPE, physics = ddir.gaussian_psf(1.0, 3).float()[None, None], (1, 32, 32), deepinv.physics
LINES = ((torch.arange(32) % 3 == 0) | ((torch.arange(32) - 16).abs() < 4)).float().expand(32, 32)
COLOUR = small(samples.astronaut(), 32).permute(2, 0, 1)[None]
PARTS = torch.cat([TINY, 0.3 * TINY], 1)
COILS = zoo.COILS[None, :, ::2, ::2]
PHYSICS = {
    **{
        f"blur, {padding}": (lambda padding=padding: physics.Blur(PSF, padding), TINY)
        for padding in ("valid", "circular", "replicate", "reflect", "constant")
    },
    "downsampling": (lambda: physics.Downsampling(SHAPE, "bicubic", 2), TINY),
    "inpainting": (lambda: physics.Inpainting(SHAPE, 0.5), TINY),
    "demosaicing": (lambda: physics.Demosaicing((3, 32, 32)), COLOUR),
    "compressed sensing": (lambda: physics.CompressedSensing(400, SHAPE), TINY),
    "single pixel": (lambda: physics.SinglePixelCamera(400, SHAPE), TINY),
    "tomography": (lambda: physics.Tomography(20, 32, normalize=False), TINY),
    "mri": (lambda: physics.MRI(LINES, (32, 32)), PARTS),
    "multi-coil mri": (lambda: physics.MultiCoilMRI(LINES, COILS, (32, 32)), PARTS),
}


@pytest.mark.parametrize(("build", "truth"), PHYSICS.values(), ids=PHYSICS)
def test_deepinv_physics_need_nothing_else(build, truth):
    model = build()
    result = ddir.reconstruct(model, zoo.measured(model.A, truth, torch.tensor([0.01]))[0])
    scores = ddir.psnr(result.image[..., 3:-3, 3:-3], truth[..., 3:-3, 3:-3])
    assert result.converged.all()
    assert scores.min() > 22


def test_deepinv_phase_retrieval():
    truth = TINY[:1, :, ::2, ::2].to(torch.complex64)
    model = physics.RandomPhaseRetrieval(6 * 256, (1, 16, 16))
    image = ddir.reconstruct(model, model.A(truth)).image
    assert ddir.psnr(image.abs(), truth.abs()) > 30


def test_gradients_match_finite_differences():
    def loss(data, gain):
        options = {"noise_std": 0.01, "iterations": 3, "differentiable": True}
        image = solved(lambda u: zoo.pooling(gain * u).tanh(), data, 0 * truth, **options).image
        return (image - truth).square().sum()

    truth = TINY[:1, :, ::2, ::2].double()
    data, gain = (
        zoo.pooling(truth).tanh().requires_grad_(),
        torch.tensor(0.9).double().requires_grad_(),
    )
    by_data, by_gain = torch.autograd.grad(loss(data, gain), (data, gain))
    step, h = torch.randn_like(data), 1e-7
    with torch.no_grad():
        slopes = [
            (loss(data + a * step, gain + b) - loss(data - a * step, gain - b)) / (2 * h)
            for a, b in ((h, 0), (0, h))
        ]
    torch.testing.assert_close([(by_data * step).sum(), by_gain], slopes, rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", ["uint8", ">u2", "int64", "float32", "float64"])
def test_arrays_go_in_and_come_out(dtype):
    data, blur = (200 * TINY[0, 0].numpy()).astype(dtype)[::-1], ddir.Blur(ddir.gaussian_psf(1.0))
    data.flags.writeable = False
    tensor = torch.tensor(data.astype("f8" if dtype == "float64" else "f4"))
    for solve in (
        lambda x: ddir.reconstruct(blur, x).image,
        lambda x: ddir.richardson_lucy(blur, x, 3),
        lambda x: ddir.wiener(blur, data=x),
        blur,
    ):
        image = solve(data)
        assert type(image) is np.ndarray
        np.testing.assert_array_equal(image, solve(tensor).numpy(), strict=True)


def test_an_array_loses_neither_its_mask_nor_its_digits():
    blur = ddir.Blur(ddir.gaussian_psf(1.0))
    with pytest.raises(TypeError, match="weights="):
        ddir.reconstruct(blur, np.ma.masked_less(TINY[0, 0].numpy(), 0.5))
    assert blur(np.full((9, 9), 2**24 + 1)) == pytest.approx(2**24 + 1, abs=0.01)


def test_measured_mri_beats_cg_sense_on_samples_that_it_has_not_seen(data_folder):
    scores = mri(data_folder).scores
    assert scores["ddir"] < 0.9 * scores["CG-SENSE, best count"]
    assert scores["noise_std"] == pytest.approx(0.0166, rel=0.3)  # the outermost samples' RMS
