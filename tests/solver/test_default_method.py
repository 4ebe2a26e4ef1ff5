import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples
from skimage import restoration, transform

import ddir_torch as ddir
from ddir_torch import Status
from ddir_torch.experiments import paper

GAUSSIAN = ddir.gaussian_psf(1.5)
CAMERA = torch.tensor(samples.camera()[70:166, 190:286]) / 255
PHANTOM = torch.tensor(transform.resize(samples.shepp_logan_phantom(), (64, 64))).float()


def shake():
    t = np.linspace(0, 1, 200)
    path = 4 * np.sin(5 * t) * t, 9 * t - 4.5
    psf = ndimage.gaussian_filter(np.histogram2d(*path, 13, [[-6.5, 6.5]] * 2)[0], 0.5)
    return torch.tensor(psf / psf.sum())


BLURS = {
    "cosine transform": ddir.Blur(GAUSSIAN),
    "fft": ddir.Blur(shake(), "circular"),
    "conjugate gradients": ddir.Blur(shake()),
}
each_data_step = pytest.mark.parametrize("blur", BLURS.values(), ids=BLURS)


def measure(operator, truth, level=0.01):
    return ddir.add_noise(operator(truth), level, generator=torch.Generator().manual_seed(1))


def score(operator, data, truth, **options):
    return ddir.psnr(ddir.reconstruct(operator, data, **options).image, truth).item()


@each_data_step
def test_it_restores_a_photograph_with_no_settings(blur, device):
    truth = CAMERA.to(device)
    data, delta = measure(blur, truth)
    result = ddir.reconstruct(blur, data)
    assert result.status == Status.NOISE_LEVEL_REACHED
    assert result.image.device == data.device
    assert ddir.psnr(result.image, truth) > ddir.psnr(data, truth) + 4
    assert result.residual_norm.item() == pytest.approx(
        (blur(result.image) - data).norm().item(), rel=1e-3
    )
    assert 0.7 < result.residual_norm / delta < 1.1


@pytest.mark.parametrize("truth", [CAMERA, PHANTOM], ids=["photograph", "phantom"])
def test_it_beats_wiener_tuned_on_the_truth(truth):
    blur = ddir.Blur(GAUSSIAN, "circular")
    data, _ = measure(blur, truth)
    wieners = (
        restoration.wiener(data.numpy(), GAUSSIAN.numpy(), b) for b in np.logspace(-5, 0, 16)
    )
    best = max(ddir.psnr(torch.tensor(image), truth) for image in wieners)
    assert score(blur, data, truth) > best + 1.5


def test_it_beats_the_papers_best_in_every_deblurring_cell():
    experiment = paper.deblur(1)
    rows = ddir.sweep(experiment.operator, experiment.images, experiment.levels, {"default": {}})
    ours = {(row["image"], row["relative_noise"]): row for row in rows}
    for (image, level, _), published in paper.published("deblur").items():
        assert ours[image, level]["psnr"] > published["psnr"]
    assert np.mean([row["psnr"] for row in rows]) > 38.8
    assert {row["status"] for row in rows} == {"noise level reached"}


def test_phase_retrieval_keeps_its_documented_scores():
    documented = {0.01: 52.9, 0.001: 60.4}  # the paper has 18 and 24 dB
    experiment = paper.phase_ct(1)
    rows = ddir.sweep(experiment.operator, experiment.images, list(documented), {"default": {}})
    assert len(rows) == len(documented)
    for row in rows:  # at these scores, a single pixel is worth a decibel
        assert row["psnr"] > documented[row["relative_noise"]] - 2


def test_sparse_view_ct_is_far_better_than_fbp_and_keeps_its_bounds():
    radon = ddir.Radon(64, np.arange(0, 180, 6))
    data, _ = measure(radon, PHANTOM)
    result = ddir.reconstruct(radon, data, bounds=(0, None))
    assert result.converged
    assert result.image.min() == 0
    assert ddir.psnr(result.image, PHANTOM) > ddir.psnr(radon.fbp(data), PHANTOM) + 10


@each_data_step
@pytest.mark.parametrize("scale", [1e-6, 255, 65535])
def test_neither_the_datas_scale_nor_the_operators_norm_matters(blur, scale):
    data, _ = measure(blur, CAMERA[:48, :48])
    expected = ddir.reconstruct(blur, data).image
    scaled_data = ddir.reconstruct(blur, data * scale).image / scale
    scaled_blur = ddir.reconstruct(ddir.Blur(blur.psf * scale, blur.boundary), data).image * scale
    torch.testing.assert_close(scaled_data, expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(scaled_blur, expected, atol=1e-3, rtol=0)


@each_data_step
def test_a_batch_gives_what_its_members_give_alone(blur):
    truth = CAMERA[None, :64, :64]
    clean = blur(truth)
    members = [
        measure(blur, truth, 0.03)[0],
        measure(blur, truth, 0.002)[0] * 100,
        torch.poisson(clean * 200) / 200,
        measure(blur, 2 * truth)[0].clamp(max=1),
        torch.zeros_like(clean),
        torch.full_like(clean, 0.4),
    ]
    spoiled = members[0].index_fill(1, torch.tensor(3), torch.nan)
    together = ddir.reconstruct(blur, torch.stack([*members, spoiled]))
    assert together.status.tolist() == [Status.NOISE_LEVEL_REACHED] * 6 + [Status.NOT_FINITE]
    for i, data in enumerate(members):
        alone = ddir.reconstruct(blur, data)
        assert alone.iterations == together.iterations[i]
        torch.testing.assert_close(alone.image, together.image[i], atol=1e-4 * data.max(), rtol=0)
    torch.testing.assert_close(together.image[4:6], torch.stack(members[4:]))


def test_each_psf_of_a_batch_gets_the_data_step_it_would_get_alone():
    psfs = torch.stack([GAUSSIAN, shake()])[:, None]
    data, _ = measure(ddir.Blur(psfs), CAMERA[:48, :48].expand(2, 1, -1, -1))
    together = ddir.reconstruct(ddir.Blur(psfs), data).image
    for psf, one, image in zip(psfs, data, together, strict=True):
        torch.testing.assert_close(
            ddir.reconstruct(ddir.Blur(psf), one).image, image, atol=1e-3, rtol=0
        )


class DimmedBlur(ddir.Blur):
    def forward(self, images):
        return super().forward(images) / 2

    def adjoint(self, data):
        return super().adjoint(data) / 2


def test_a_subclass_of_blur_is_solved_as_its_own_model():
    dimmed = DimmedBlur(GAUSSIAN)
    data, delta = measure(dimmed, CAMERA)
    expected = score(ddir.Blur(GAUSSIAN / 2), data, CAMERA, delta=delta)
    assert score(dimmed, data, CAMERA, delta=delta) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("bounds", [None, (0.1, 0.7)])
@pytest.mark.parametrize("asymmetry", [0, 5e-6])
def test_the_reported_residual_is_that_of_the_result(asymmetry, bounds):
    psf = GAUSSIAN.clone()
    psf[5, 6] += asymmetry
    blur = ddir.Blur(psf)
    data, delta = measure(blur, CAMERA.double(), 1e-4)
    result = ddir.reconstruct(blur, data, delta=delta, bounds=bounds, iterations=5)
    torch.testing.assert_close(result.residual_norm, (blur(result.image) - data).norm())


def test_the_quick_tv_setting_is_near_its_end_after_six_steps():
    blur, tv = BLURS["fft"], ddir.TotalVariation(iterations=2, warm_start=True)
    data, _ = measure(blur, CAMERA)
    early, late = (score(blur, data, CAMERA, denoiser=tv, iterations=n) for n in (6, 40))
    assert early > late - 0.2 > ddir.psnr(data, CAMERA) + 4


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (17, 19)])
@pytest.mark.parametrize("boundary", ["symmetric", "circular", "zeros", "open"])
def test_small_and_odd_images_come_back_finite(shape, boundary):
    result = ddir.reconstruct(ddir.Blur(GAUSSIAN, boundary), 0.5 + 0.01 * torch.randn(shape))
    assert result.image.shape == shape
    assert result.image.isfinite().all()


@each_data_step
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_delta_a_few_percent_off_costs_little(blur, factor):
    data, delta = measure(blur, CAMERA)
    result = ddir.reconstruct(blur, data, delta=factor * delta)
    assert result.converged
    assert ddir.psnr(result.image, CAMERA) > score(blur, data, CAMERA, delta=delta) - 0.2


@each_data_step
def test_half_the_true_delta_does_not_let_the_noise_through(blur):
    data, delta = measure(blur, CAMERA, 0.03)
    assert score(blur, data, CAMERA, delta=delta / 2) > score(blur, data, CAMERA, delta=delta) - 1


def test_a_delta_far_too_small_stalls_with_a_good_image():
    blur = ddir.Blur(GAUSSIAN)
    data, delta = measure(blur, CAMERA)
    result = ddir.reconstruct(blur, data, delta=delta / 1000)
    assert result.status == Status.STALLED
    assert "larger noise level" in repr(result)
    assert ddir.psnr(result.image, CAMERA) > score(blur, data, CAMERA, delta=delta) - 1


def test_a_psf_far_too_wide_is_doubted_and_does_not_blow_up():
    data, _ = measure(ddir.Blur(GAUSSIAN), CAMERA)
    result = ddir.reconstruct(ddir.Blur(ddir.gaussian_psf(3)), data)
    assert result.status == Status.DOUBTFUL
    assert ddir.psnr(result.image, CAMERA) > ddir.psnr(data, CAMERA)
    assert result.image.abs().max() < 10


@pytest.mark.parametrize("psf", [GAUSSIAN, shake()], ids=["gaussian", "shake"])
def test_a_crop_of_a_larger_scene_improves_up_to_its_edge(psf):
    scene = samples.camera() / 255
    window = np.s_[100:196, 190:286]
    truth, blurred = torch.tensor(scene[window]), torch.tensor(ndimage.convolve(scene, psf)[window])
    data, _ = ddir.add_noise(blurred, 0.005)
    image = ddir.reconstruct(ddir.Blur(psf, "open"), data.float()).image
    rim = torch.ones_like(truth, dtype=torch.bool)
    rim[12:-12, 12:-12] = False
    assert (image - truth)[rim].norm() < 0.7 * (data - truth)[rim].norm()
    assert (image - truth).norm() < 0.6 * (data - truth).norm()


def test_weighting_photon_noise_beats_taking_it_for_white():
    blur, truth = ddir.Blur(shake()), CAMERA**2
    data = torch.poisson(blur(truth) * 500) / 500
    white = score(blur, data, truth, noise_std=(data - blur(truth)).std())
    assert score(blur, data, truth) > white + 0.2


@pytest.mark.parametrize("psf", [GAUSSIAN, shake()], ids=["gaussian", "shake"])
def test_clipped_highlights_do_not_ring(psf):
    scene = torch.full((80, 80), 0.3)
    scene[20:24, 20:24], scene[45:60, 40:60] = 10, 3
    blur = ddir.Blur(psf)
    data = (blur(scene) + 0.005 * torch.randn(80, 80)).clamp(max=1)
    image = ddir.reconstruct(blur, data).image
    assert image.min() > 0.15
    assert (image - 0.3)[blur(scene) < 0.301].abs().max() < 0.05


def test_the_edges_of_a_merely_white_area_are_restored():
    page = torch.ones(64, 64)
    page[20:40, 14:22] = page[20:26, 30:50] = 0.1
    blur = ddir.Blur(GAUSSIAN)
    data = (blur(page) + 0.005 * torch.randn(64, 64)).clamp(max=1)
    image = ddir.reconstruct(blur, data).image.clamp(max=1)
    assert ddir.psnr(image, page) > ddir.psnr(data, page) + 10


def test_samples_of_weight_zero_may_hold_anything():
    blur = ddir.Blur(GAUSSIAN)
    data, _ = measure(blur, CAMERA)
    good = torch.rand_like(data) > 0.02
    images = [
        ddir.reconstruct(blur, data.masked_fill(~good, junk), weights=good).image
        for junk in (torch.nan, 1e6)
    ]
    assert torch.equal(*images)
    assert ddir.psnr(images[0], CAMERA) > score(blur, data, CAMERA) - 0.5


def test_sharpness_trades_smoothness_for_fit():
    blur = ddir.Blur(GAUSSIAN)
    data, _ = measure(blur, CAMERA)
    results = [ddir.reconstruct(blur, data, method=ddir.PreconditionedDDIR(s)) for s in (-1, 0, 1)]
    roughness = [result.image.diff().abs().mean() for result in results]
    assert roughness[0] < roughness[1] < roughness[2]
    assert all(result.converged for result in results)
    with pytest.raises(ValueError, match=r"between -1 and 1, not 1\.5"):
        ddir.PreconditionedDDIR(1.5)


def test_colours_are_restored_better_together_than_apart():
    truth = torch.tensor(samples.chelsea()[80:176, 130:226]).permute(2, 0, 1) / 255
    blur = ddir.Blur(GAUSSIAN)
    data, _ = measure(blur, truth, 0.02)
    apart = ddir.reconstruct(blur, data[:, None]).image[:, 0]
    assert score(blur, data, truth) > ddir.psnr(apart, truth) + 0.3


@pytest.mark.parametrize(
    "denoiser",
    [
        ddir.Median(),
        ddir.TotalVariation(),
        ddir.TNRD.pretrained(),
        lambda x, sigma: ddir.Median()(x),
    ],
    ids=["median", "tv", "tnrd", "ignores its sigma"],
)
def test_other_denoisers_work_too(denoiser):
    blur = ddir.Blur(GAUSSIAN)
    data, _ = measure(blur, CAMERA)
    result = ddir.reconstruct(blur, data, denoiser=denoiser)
    assert result.converged
    assert ddir.psnr(result.image, CAMERA) > ddir.psnr(data, CAMERA) + 2


@pytest.mark.parametrize("level", [0, 0.01])
def test_super_resolution_beats_bicubic(level):
    data, _ = measure(ddir.Downsample(2), CAMERA, level)
    bicubic = torch.tensor(transform.resize(data.numpy(), CAMERA.shape, order=3))
    assert score(ddir.Downsample(2), data, CAMERA) > ddir.psnr(bicubic, CAMERA) + 1


@pytest.mark.parametrize("level", [0, 0.01])
@pytest.mark.parametrize("truth", [CAMERA, PHANTOM], ids=["photograph", "phantom"])
def test_inpainting_beats_interpolation(truth, level):
    from scipy.interpolate import griddata

    known = torch.rand(truth.shape) < 0.4
    known[[0, 0, -1, -1], [0, -1, 0, -1]] = True
    data = measure(ddir.Mask(known), truth, level)[0] * known
    grid = tuple(np.indices(truth.shape))
    linear = torch.tensor(griddata(known.nonzero().numpy(), data[known].numpy(), grid))
    assert score(ddir.Mask(known), data, truth) > ddir.psnr(linear, truth) + 0.3


@pytest.mark.parametrize("level", [0, 0.01])
def test_undersampled_mri_beats_zero_filling(level):
    lines = (torch.rand(96) < 0.25) | ((torch.arange(96) - 48).abs() < 6)
    scanner = ddir.Mask(lines) @ ddir.Fourier()
    data = measure(scanner, CAMERA, level)[0] * lines
    filled = torch.tensor(np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(data), norm="ortho")).real)
    assert score(scanner, data, CAMERA) > ddir.psnr(filled, CAMERA) + 3


@pytest.mark.xfail(strict=True, reason="it gains 3.9 dB, for 4")
def test_a_nonlinear_callable_is_solved_through_autograd():
    blur = ddir.Blur(GAUSSIAN)

    def film(images):
        return torch.tanh(1.5 * blur(images))

    data, _ = measure(film, CAMERA)
    assert score(film, data, CAMERA) > ddir.psnr(blur(CAMERA), CAMERA) + 4
