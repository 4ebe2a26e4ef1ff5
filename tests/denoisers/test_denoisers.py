import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples
from skimage.restoration import denoise_tv_chambolle

import ddir_torch as ddir

DENOISERS = {
    "median": (ddir.Median, ()),
    "even median": (lambda: ddir.Median(4), ()),
    "tv": (ddir.TotalVariation, ()),
    "tv at sigma": (ddir.TotalVariation, (0.1,)),
    "tnrd step": (ddir.TNRD.pretrained, ()),
    "tnrd at sigma": (ddir.TNRD.pretrained, (0.1,)),
}


@pytest.fixture(params=DENOISERS)
def denoise(request):
    build, sigma = DENOISERS[request.param]
    module = build().requires_grad_(False)

    def call(images, module=module):
        return module(images, *sigma)

    call.module = module
    return call


@pytest.fixture(scope="module")
def photo():
    return torch.tensor(samples.camera()[100:196:2, 200:310:2] / 255)


@pytest.mark.parametrize("shape", [(17, 19), (1, 9), (9, 1), (2, 2), (1, 1)])
def test_a_constant_image_stays_flat_to_its_corners(denoise, shape, device):
    out = denoise(torch.full(shape, 0.6, device=device))
    assert out.shape == shape
    assert out.max() - out.min() < 1e-6
    scale = 1.2 if isinstance(denoise.module, ddir.TotalVariation) else 1
    assert 0.6 / scale - 1e-5 < out.mean() < 0.6 + 1e-5


def test_it_removes_noise(denoise, photo):
    noise = 0.01 * torch.randn_like(photo)
    assert (denoise(photo + noise) - denoise(photo)).norm() < 0.9 * noise.norm()


def test_any_rank_and_layout_gives_what_each_plane_gives(denoise):
    images = torch.rand(2, 2, 3, 19, 11, dtype=torch.float64).mT
    out = denoise(images)
    for place in [(1,), (1, 0), (1, 0, 2)]:
        torch.testing.assert_close(denoise(images[place].contiguous()), out[place])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_the_dtype_is_kept_and_costs_only_its_rounding(denoise, photo, dtype, device):
    image = photo.to(device, dtype)
    out = denoise(image)
    assert (out.dtype, out.device) == (dtype, image.device)
    assert (out - denoise(image.double())).abs().max() <= max(torch.finfo(dtype).eps, 1e-5)


def test_the_input_is_left_alone(denoise):
    image = torch.rand(2, 1, 9, 9)
    before = image.clone()
    denoise(image).zero_()
    assert torch.equal(image, before)


def test_copies_compute_the_same(denoise):
    image = torch.rand(9, 9)
    for twin in (pickle.loads(pickle.dumps(denoise.module)), copy.deepcopy(denoise.module)):
        assert torch.equal(denoise(image, twin), denoise(image))


def test_gradient(denoise):
    image = torch.rand(2, 7, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(denoise, image, fast_mode=True)


def test_the_gradient_at_a_flat_image_is_finite(denoise):
    image = torch.zeros(6, 6, requires_grad=True)
    denoise(image).sum().backward()
    assert image.grad.isfinite().all()


def test_nan_stays_in_its_image(denoise):
    images = torch.rand(3, 1, 9, 20)
    expected = denoise(images)
    images[1] = torch.nan
    out = denoise(images)
    assert torch.equal(out[::2], expected[::2])
    assert out[1].isnan().all()


def test_integers_are_refused(denoise):
    with pytest.raises(TypeError, match=r"torch\.uint8"):
        denoise(torch.ones(8, 8, dtype=torch.uint8))


@pytest.mark.parametrize("shape", [(17, 19), (1, 40), (33, 1), (2, 2)])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_median_equals_scipy(size, shape, device):
    image = torch.randint(9, shape).double()  # with ties
    expected = ndimage.median_filter(image.numpy(), size)
    np.testing.assert_array_equal(ddir.Median(size)(image.to(device)).cpu(), expected)


@pytest.mark.parametrize("weight", [0.02, 0.2])
def test_total_variation_converges_to_scikit_images_prox(photo, weight, device):
    expected = denoise_tv_chambolle(photo.numpy(), weight, eps=0, max_num_iter=4000) / (1 + weight)
    out = ddir.TotalVariation(weight, iterations=1000)(photo.to(device))
    np.testing.assert_allclose(out.cpu(), expected, atol=2e-3)


def test_total_variation_is_by_default_as_exact_as_scikit_images(photo):
    exact = ddir.TotalVariation(iterations=2000)(photo)
    theirs = torch.tensor(denoise_tv_chambolle(photo.numpy(), 0.2) / 1.2)
    assert (ddir.TotalVariation()(photo) - exact).norm() < (theirs - exact).norm()


def test_the_prox_of_a_step_has_its_closed_form():
    step = (torch.arange(10) >= 4).double().expand(3, 1, 5, 10)
    weights = torch.tensor([0, 0.1, 0.6]).double().view(3, 1, 1, 1)
    expected = torch.where(step == 0, weights / 4, 1 - weights / 6)
    out = ddir.TotalVariation(iterations=2000).prox(step, weights)
    torch.testing.assert_close(out, expected, rtol=0, atol=1e-5)


def test_total_variation_contracts():
    a, b = torch.rand(2, 20, 1, 12, 12)
    tv = ddir.TotalVariation(0.05)
    assert ((tv(a) - tv(b)).flatten(1).norm(dim=1) <= (a - b).flatten(1).norm(dim=1) / 1.05).all()


@pytest.mark.parametrize("scale", [1e-6, 65535])
@pytest.mark.parametrize("requires_grad", [False, True])
def test_total_variation_at_a_sigma_follows_the_scale(photo, scale, requires_grad):
    tv, image = ddir.TotalVariation(), photo.float().requires_grad_(requires_grad)
    torch.testing.assert_close(tv(scale * image, scale * 0.1) / scale, tv(image, 0.1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ddir.Median(0), "size.* 0"),
        (lambda: ddir.Median(2.5), "size.* 2.5"),
        (lambda: ddir.TotalVariation(-0.2), "weight.*-0.2"),
        (lambda: ddir.TotalVariation(iterations=0), "iterations.* 0"),
        (lambda: ddir.TotalVariation()(torch.rand(4, 4), -0.5), "sigma.*-0.5"),
        (lambda: ddir.TotalVariation()(torch.rand(2, 1, 4, 4), torch.ones(3)), r"\(3,\).*\(2,\)"),
        (lambda: ddir.Median()(torch.rand(5)), r"\(5,\)"),
    ],
)
def test_errors_name_the_value(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_warm_start_reaches_the_exact_prox_in_few_iterations_and_keeps_problems_apart(device):
    blur, truth = ddir.Blur(ddir.gaussian_psf(1.5)), torch.rand(3, 1, 6, 6, device=device)
    truth = torch.nn.functional.interpolate(truth, scale_factor=8)
    data, delta = ddir.add_noise(blur(truth), torch.tensor([0.02, 0.01, 0.005]))

    def solve(rows=slice(None), **settings):
        options = {"method": ddir.DDIR(), "denoiser": ddir.TotalVariation(**settings)}
        return ddir.reconstruct(blur, data[rows], delta=delta[rows], **options).image

    exact, warm = solve(iterations=300), solve(iterations=3, warm_start=True)
    assert (warm - exact).norm() < 0.5 * (solve(iterations=3) - exact).norm()
    torch.testing.assert_close(solve(slice(2, 3), iterations=3, warm_start=True), warm[2:])
