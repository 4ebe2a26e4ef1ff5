"""Other people's operators and denoisers, unchanged, and problems built from our parts."""

import deepinv
import kornia
import pytest
import torch
from skimage import data as samples
from torch import nn

import ddir_torch as ddir

PSF = ddir.gaussian_psf(1.2, 4).float()
BLUR = ddir.Blur(PSF)
SHAPE = (1, 48, 48)
METHODS = {"ddir": ddir.DDIR(), "default": ddir.PreconditionedDDIR()}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture(scope="module")
def truth():
    crops = [samples.camera()[70:262, 170:362], samples.astronaut()[20:212, 130:322, 1]]
    return ddir.Downsample(4)(torch.stack([torch.tensor(crop) for crop in crops])[:, None] / 255)


def assert_improves(image, start, truth, decibels=1.0):
    assert (ddir.psnr(image, truth) > ddir.psnr(start, truth) + decibels).all()


@pytest.mark.parametrize(
    "theirs",
    [
        kornia.filters.GaussianBlur2d(9, (1.2, 1.2), "circular"),
        lambda images: kornia.filters.filter2d(images, PSF[None], "circular"),
        deepinv.physics.Blur(PSF[None, None], "circular"),
        deepinv.physics.BlurFFT(SHAPE, PSF[None, None]),
        deepinv.physics.BlurFFT(
            SHAPE, PSF[None, None], noise_model=deepinv.physics.GaussianNoise(0.5)
        ),
    ],
    ids=["kornia module", "kornia function", "deepinv", "deepinv fft", "deepinv with noise"],
)
def test_their_blur_gives_what_ours_gives(truth, theirs):
    ours = ddir.Blur(PSF, "circular")
    data, delta = ddir.add_noise(ours(truth), 0.01)
    for part in (slice(None), (0, 0), None):  # a batch, one grey image, and two batch axes
        result, expected = (
            ddir.reconstruct(
                blur, data[part], delta=delta[0], method=ddir.DDIR(), initial=data[part]
            )
            for blur in (theirs, ours)
        )
        assert torch.equal(result.iterations, expected.iterations)
        torch.testing.assert_close(result.image, expected.image, rtol=0, atol=1e-4)
    score, best = (ddir.psnr(ddir.reconstruct(blur, data).image, truth) for blur in (theirs, ours))
    assert (score > best - 0.5).all()


@pytest.mark.parametrize("degrees", [[8.0], [8.0, -5.0]], ids=["shared", "for each image"])
def test_a_kornia_warp_is_undone(truth, degrees, method):
    def warp(images):
        return kornia.geometry.rotate(images, torch.tensor(degrees))

    data, delta = ddir.add_noise(warp(truth), [0.02, 0.01])
    image = ddir.reconstruct(warp, data, delta=delta, method=method).image
    assert_improves(*(x[..., 8:-8, 8:-8] for x in (image, data, truth)), decibels=8)


PSFS = torch.stack([ddir.gaussian_psf(sigma, 4).float() for sigma in (0.8, 1.2, 1.6)])
GAINS = torch.tensor([0.6, 0.8, 1.0]).view(3, 1, 1, 1)


@pytest.mark.parametrize(
    ("theirs", "psfs"),
    [
        (lambda images: kornia.filters.filter2d(images, PSFS, "circular"), PSFS[:, None]),
        (deepinv.physics.Blur(PSFS[:, None], "circular"), PSFS[:, None]),
        (deepinv.physics.BlurFFT(SHAPE, PSFS[:, None]), PSFS[:, None]),
        (lambda images: GAINS * ddir.Blur(PSF, "circular")(images), GAINS * PSF),
        (ddir.Blur(PSFS[:, None], "circular").forward, PSFS[:, None]),
    ],
    ids=["kornia", "deepinv", "deepinv fft", "broadcast", "wrapped"],
)
def test_their_values_for_each_image_stay_with_it_as_others_finish(truth, theirs, psfs):
    ours = ddir.Blur(psfs, "circular")
    data, delta = ddir.add_noise(ours(truth[[0, 1, 0]]), [0.03, 0.01, 0.02])
    result, expected = (
        ddir.reconstruct(blur, data, delta=delta, method=ddir.DDIR(), initial=data)
        for blur in (theirs, ours)
    )
    assert len(expected.iterations.unique()) == 3
    assert torch.equal(result.iterations, expected.iterations)
    torch.testing.assert_close(result.image, expected.image, rtol=0, atol=1e-4)
    assert_improves(ddir.reconstruct(theirs, data).image, data, truth[[0, 1, 0]])


@pytest.mark.parametrize(
    "build",
    [
        lambda: deepinv.physics.Inpainting(SHAPE, 0.6),
        lambda: deepinv.physics.Downsampling(SHAPE, "bilinear", 2),
        lambda: deepinv.physics.Blur(PSF[None, None], "valid"),
        lambda: deepinv.physics.Tomography(30, 48, normalize=False),
    ],
    ids=["inpainting", "downsampling", "valid blur", "tomography"],
)
def test_a_linear_deepinv_physics_with_nothing_else_given(truth, build):
    physics = build()
    image = ddir.reconstruct(physics, ddir.add_noise(physics.A(truth), 0.01)[0]).image
    seen = (..., slice(4, -4), slice(4, -4))  # a valid blur hardly sees the rim
    assert ddir.relative_error(image[seen], truth[seen]).max() < 0.13


def test_a_nonlinear_deepinv_physics(truth, method):
    physics = deepinv.physics.Physics(
        lambda images, **_: BLUR(images).tanh(), deepinv.physics.GaussianNoise(0.005)
    )
    data = physics(truth)
    image = ddir.reconstruct(physics, data, noise_std=0.005, method=method).image
    assert_improves(image, data.atanh(), truth)


def test_a_deepinv_physics_with_flat_data_is_solved_as_it_is_or_reshaped(truth):
    physics = deepinv.physics.CompressedSensing(40, (1, 8, 8))
    data = physics.A(truth[..., :8, :8])
    image = ddir.reconstruct(physics, data, noise_std=0.001).image
    assert_improves(image, physics.A_adjoint(data), truth[..., :8, :8], decibels=6)
    options = {"noise_std": 0.001, "initial": physics.A_adjoint(data)}
    result = ddir.reconstruct(lambda u: physics.A(u)[:, None, None], data[:, None, None], **options)
    assert_improves(result.image, options["initial"], truth[..., :8, :8], decibels=6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: kornia.filters.MedianBlur(3),
        lambda: kornia.filters.BilateralBlur(3, 0.1, (1.0, 1.0)),
        lambda: deepinv.models.MedianFilter(3),
        lambda: deepinv.models.TVDenoiser(n_it_max=10, tau=0.2, rho=1),
    ],
    ids=["kornia median", "kornia bilateral", "deepinv median", "deepinv tv"],
)
def test_their_denoiser_as_the_prior(truth, build, method):
    data, delta = ddir.add_noise(BLUR(truth), [0.01, 0.005])
    image = ddir.reconstruct(BLUR, data, delta=delta, method=method, denoiser=build()).image
    assert_improves(*(x[..., 2:-2, 2:-2] for x in (image, data, truth)))


class Smoother(nn.Module):
    """A network called as net(x, sigma), which notes each σ."""

    def __init__(self):
        super().__init__()
        self.layer, self.sigmas = nn.Conv2d(1, 1, 3, padding=1, padding_mode="replicate"), []

    def forward(self, x, sigma):
        self.sigmas.append(sigma)
        return x + sigma * self.layer(x)


def test_a_network_is_told_each_problems_noise_level(truth):
    network, levels = Smoother(), torch.tensor([0.01, 0.03])
    options = {"noise_std": levels, "denoiser": network, "iterations": 3}
    ddir.reconstruct(BLUR, BLUR(truth), method=ddir.DDIR(), **options)
    torch.testing.assert_close(network.sigmas[-3:], [levels.view(2, 1, 1, 1)] * 3)
    ddir.reconstruct(BLUR, BLUR(truth), **options)
    assert (network.sigmas[-1] < network.sigmas[-3]).all()


@pytest.mark.parametrize(
    "build",
    [
        Smoother,
        lambda: nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.ReLU(), nn.Conv2d(4, 1, 1)),
        lambda: deepinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None),
        lambda: deepinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None),
    ],
    ids=["net(x, sigma)", "net(x)", "deepinv dncnn", "deepinv drunet"],
)
def test_a_float32_network_serves_any_data(truth, build, method):
    network, data = build().eval(), BLUR(truth)
    options = {"noise_std": [0.01, 0.02], "method": method, "iterations": 2}
    single = ddir.reconstruct(BLUR, data, denoiser=network, **options).image
    double = ddir.reconstruct(BLUR, data.double(), denoiser=network, **options).image
    torch.testing.assert_close(double, single.double(), rtol=0, atol=1e-3)
    assert (single - ddir.reconstruct(BLUR, data, **options).image).abs().max() > 1e-4
    assert {weight.dtype for weight in network.parameters()} == {torch.float32}


@pytest.mark.parametrize(
    "wrap",
    [
        lambda network: torch.compile(network, backend="eager"),
        lambda network: nn.DataParallel(network),
    ],
    ids=["compiled", "data parallel"],
)
def test_a_wrapped_network_still_gets_its_sigma(truth, wrap):
    network, options = Smoother(), {"noise_std": 0.01, "method": ddir.DDIR(), "iterations": 1}
    result, expected = (
        ddir.reconstruct(BLUR, BLUR(truth), denoiser=denoiser, **options).image
        for denoiser in (wrap(network), network)
    )
    torch.testing.assert_close(result, expected)


def test_an_in_place_denoiser_does_not_damage_the_iterate(truth, method):
    options = {"noise_std": 0.01, "method": method, "iterations": 3}
    result, expected = (
        ddir.reconstruct(BLUR, BLUR(truth), denoiser=nn.Hardtanh(0.2, 0.6, inplace), **options)
        for inplace in (True, False)
    )
    torch.testing.assert_close(result.image, expected.image)


def test_a_subclass_needs_only_forward_and_may_change_the_shape(truth, method):
    class Halve(ddir.Operator):
        def forward(self, images):
            return nn.functional.avg_pool2d(images, 2)

        def initial_guess(self, data):
            return nn.functional.interpolate(data, scale_factor=2)

    data, delta = ddir.add_noise(Halve()(truth), 0.01)
    options = {"delta": delta, "method": method, "initial": torch.full(SHAPE, 0.5)}
    result, expected = (
        ddir.reconstruct(op, data, **options) for op in (Halve(), ddir.Downsample(2))
    )
    assert ddir.relative_error(result.image, expected.image).max() < 0.01
    assert ddir.reconstruct(Halve(), data, method=method, iterations=1).image.shape == truth.shape


def undersampled_rows():
    rows = torch.rand(48, 1) < 0.35
    rows[20:29] = True
    return ddir.Mask(rows) @ ddir.Fourier()


@pytest.mark.parametrize(
    "build",
    [
        lambda: ddir.Downsample(2) @ ddir.Blur(ddir.gaussian_psf(0.8)),
        lambda: ddir.Mask(torch.rand(2, *SHAPE) < 0.5),
        undersampled_rows,
        lambda: ddir.Radon(48, range(0, 180, 9)),
        lambda: ddir.Blur(PSFS[:2, None]),
    ],
    ids=["super-resolution", "inpainting", "mri", "sparse ct", "a psf for each image"],
)
def test_the_default_method_beats_the_plain_inverse(truth, build):
    operator = build()
    data, _ = ddir.add_noise(operator(truth), 0.01)
    result = ddir.reconstruct(operator, data)
    assert_improves(result.image, operator.initial_guess(data), truth)
    assert result.converged.all()
