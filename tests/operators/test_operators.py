"""Every operator goes through the same checks."""

import copy
import pickle

import numpy as np
import pytest
import torch
from skimage.transform import downscale_local_mean

import ddir_torch as ddir

SHAPE = (2, 3, 12, 14)
ANGLES = [0, 20, 45, 90, 133.3, 200]


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def holes(*shape):
    return rand(*shape) > 0.4


LINEAR = {
    "separable blur": lambda: ddir.Blur(torch.outer(rand(4), rand(7))),
    "direct blur": lambda: ddir.Blur(rand(3, 4), "reflect"),
    "fft blur": lambda: ddir.Blur(rand(7, 6), "circular"),
    "open blur": lambda: ddir.Blur(rand(7, 6), "open"),
    "blur by channel": lambda: ddir.Blur(rand(3, 3, 3), "zeros"),
    "blur by image": lambda: ddir.Blur(rand(2, 1, 6, 6)),
    "radon": lambda: ddir.Radon(SHAPE[2:], rand(6) + torch.tensor(ANGLES)),
    "fan beam": lambda: ddir.Radon(SHAPE[2:], ANGLES, source_distance=30, detector_distance=9),
    "downsample": lambda: ddir.Downsample(2),
    "mask": lambda: ddir.Mask(holes(12, 14)),
    "mask by image": lambda: ddir.Mask(holes(2, 1, 12, 14)),
    "fourier": ddir.Fourier,
    "mri": lambda: ddir.Mask(holes(12, 14)) @ ddir.Fourier(),
    "super-resolution": lambda: ddir.Downsample(2) @ ddir.Blur(rand(3, 3)),
    "blurred sinogram": lambda: ddir.Blur(rand(1, 3)) @ ddir.Radon(SHAPE[2:], ANGLES),
}
NONLINEAR = {
    "squared radon": lambda: ddir.SquaredMagnitude(ddir.Radon(SHAPE[2:], ANGLES)),
    "squared fourier": lambda: ddir.SquaredMagnitude(ddir.Fourier()),
    "squared callable": lambda: ddir.SquaredMagnitude(torch.sin),
    "callable after blur": lambda: torch.tanh @ ddir.Blur(rand(3, 3) / 9),
    "blur after callable": lambda: ddir.Blur(rand(3, 3)) @ torch.exp,
}
EVERY = LINEAR | NONLINEAR


@pytest.fixture(params=EVERY)
def build(request):
    return EVERY[request.param]


@pytest.fixture
def operator(build):
    return build()


@pytest.fixture(params=LINEAR)
def linear(request):
    return LINEAR[request.param]()


def inner(a, b):
    return (a * b.conj()).real.sum().item()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_adjoint_is_exact_to_rounding(linear, dtype, tolerance, device):
    image = torch.randn(SHAPE, dtype=dtype, device=device)
    pushed = linear.to(device)(image)
    data = torch.randn_like(pushed) * pushed.abs().mean() + pushed
    pulled = linear.adjoint(data)
    assert (pulled.shape, pulled.dtype, pulled.device) == (image.shape, dtype, image.device)
    assert inner(pushed, data) == pytest.approx(inner(image, pulled), rel=tolerance)


def test_linearity(linear):
    a, b = rand(*SHAPE), rand(*SHAPE)
    assert isinstance(linear, ddir.LinearOperator)
    torch.testing.assert_close(linear(2 * a - 3 * b), 2 * linear(a) - 3 * linear(b))


def test_jacobian_products_match_finite_differences_and_autograd(operator, device):
    image, direction = rand(*SHAPE).to(device).requires_grad_(), rand(*SHAPE).to(device)
    out = operator.to(device)(image)
    residual = torch.randn_like(out)
    slope = (operator(image + 1e-6 * direction) - operator(image - 1e-6 * direction)) / 2e-6
    pulled = operator.vjp(image.detach(), residual)
    torch.testing.assert_close(operator.jvp(image, direction), slope, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(pulled, torch.autograd.grad(out, image, residual)[0])
    assert inner(direction, pulled) == pytest.approx(inner(slope, residual), rel=1e-6)


def test_first_and_second_derivatives(operator):
    image = rand(*SHAPE).requires_grad_()
    assert torch.autograd.gradcheck(operator, image, fast_mode=True)
    assert torch.autograd.gradgradcheck(operator, image, fast_mode=True)


def test_torch_func_differentiates_it(operator):
    image = rand(*SHAPE)
    out, pull = torch.func.vjp(operator, image)
    torch.testing.assert_close(pull(out)[0], operator.vjp(image, out))


def test_check_adjoint_accepts_it(operator):
    assert ddir.check_adjoint(operator, rand(*SHAPE)) < 1e-7
    assert ddir.check_adjoint(operator, rand(*SHAPE).float()) < 1e-3


def test_copies_compute_the_same(operator):
    image = rand(*SHAPE)
    expected = operator(image)  # whatever a call caches must survive the copy
    for twin in (pickle.loads(pickle.dumps(operator)), copy.deepcopy(operator)):
        assert torch.equal(twin(image), expected)


def test_state_dict_carries_its_values(build):
    first, second, image = build(), build(), rand(*SHAPE)
    second(image)
    second.load_state_dict(first.state_dict())
    assert torch.equal(second(image), first(image))


def test_to_moves_everything(operator):
    image = rand(*SHAPE)
    expected = operator(image)
    assert expected.real.dtype == torch.float64
    single = operator.to(torch.float32)(image.float())
    assert single.real.dtype == torch.float32
    assert (single - expected).norm() < 1e-5 * expected.norm()
    assert all(value.dtype == torch.float32 for value in operator.state_dict().values())
    assert all(value.is_meta for value in operator.to("meta").state_dict().values())


def test_no_call_changes_its_arguments_or_the_operator(operator):
    image = rand(*SHAPE)
    data = operator(image)
    before = copy.deepcopy((image, data, operator.state_dict()))
    operator.vjp(image, data)
    operator.jvp(image, image)
    assert operator.initial_guess(data).shape == SHAPE
    operator(image.float())
    operator(image).mul_(2)
    torch.testing.assert_close((image, data, operator.state_dict()), before, rtol=0, atol=0)
    assert torch.equal(operator(image), data)


def test_memory_layout_does_not_matter(operator):
    image = rand(*SHAPE)
    data = operator(image)
    for layout in (image.mT.contiguous().mT, image.to(memory_format=torch.channels_last)):
        torch.testing.assert_close(operator(layout), data)
    pulled = operator.vjp(image, data.mT.contiguous().mT)
    torch.testing.assert_close(pulled, operator.vjp(image, data))


@pytest.mark.parametrize("name", [name for name in EVERY if " by " not in name])
def test_any_rank_gives_what_each_plane_gives(name):
    operator, images = EVERY[name](), rand(2, *SHAPE)
    data = operator(images)
    guess, pulled = operator.initial_guess(data), operator.vjp(images, data)
    for place in [(1,), (1, 0), (1, 0, 2)]:
        torch.testing.assert_close(operator(images[place]), data[place])
        torch.testing.assert_close(operator.vjp(images[place], data[place]), pulled[place])
        torch.testing.assert_close(operator.initial_guess(data[place]), guess[place])


def test_made_and_used_in_inference_mode(build):
    with torch.inference_mode():
        operator, image = build(), rand(*SHAPE)
        pulled = operator.vjp(image, operator(image))
    with torch.no_grad():
        torch.testing.assert_close(pulled, operator.vjp(image.clone(), operator(image.clone())))


@pytest.mark.parametrize(
    ("bad", "error", "words"),
    [
        (torch.ones(SHAPE, dtype=torch.uint8), TypeError, "torch.uint8"),
        (np.ones(SHAPE).tolist(), TypeError, "list"),
        (torch.ones(14), ValueError, r"\(14,\)"),
    ],
)
def test_what_is_no_image_is_refused(linear, bad, error, words):
    for call in (linear, linear.adjoint):
        with pytest.raises(error, match=words):
            call(bad)


def test_downsample_takes_block_means():
    image = rand(12, 18)
    expected = downscale_local_mean(image.numpy(), 3)
    np.testing.assert_allclose(ddir.Downsample(3)(image), expected)


@pytest.mark.parametrize("shape", [(8, 10), (7, 9)])
def test_fourier_is_numpys_centred_orthonormal_transform(shape):
    image = rand(*shape)
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image.numpy()), norm="ortho"))
    np.testing.assert_allclose(ddir.Fourier()(image), expected, atol=1e-12)


def test_mask_starts_from_the_known_pixels_and_fills_between_them():
    known = holes(15, 22)
    guess = ddir.Mask(known).initial_guess(known * torch.full((15, 22), 0.7, dtype=torch.float64))
    torch.testing.assert_close(guess, torch.full_like(guess, 0.7))


def test_composition_applies_the_right_operand_first():
    blur, mask, image = ddir.Blur(rand(3, 3)), ddir.Mask(holes(12, 14)), rand(*SHAPE)
    assert torch.equal((mask @ blur)(image), mask(blur(image)))
    assert torch.equal((torch.exp @ mask @ blur)(image), mask(blur(image)).exp())


def test_squared_magnitude_starts_where_there_is_a_gradient():
    model = NONLINEAR["squared radon"]()
    data = model(rand(*SHAPE))
    start = model.initial_guess(data)
    assert model.vjp(start, model(start) - data).flatten(1).norm(dim=1).min() > 1


class Shift(ddir.LinearOperator):
    def __init__(self, adjoint):
        super().__init__()
        self.adjoint = adjoint

    def forward(self, images):
        return images.roll(1, -1)


@pytest.mark.parametrize(
    ("adjoint", "words"),
    [
        (lambda data: data.roll(1, -1), "does not match"),
        (lambda data: 1.01 * data.roll(-1, -1), "does not match"),
        (lambda data: data * torch.nan, "does not match"),
        (lambda data: data[..., 1:], r"\(2, 3, 12, 13\)"),
    ],
)
def test_check_adjoint_finds_a_wrong_one(adjoint, words):
    with pytest.raises(ValueError, match=words):
        ddir.check_adjoint(Shift(adjoint), torch.rand(SHAPE))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ddir.Downsample(0), "factor.* 0"),
        (lambda: ddir.Downsample(1.5), "factor.* 1.5"),
        (lambda: ddir.Downsample(4)(rand(12, 14)), r"\(12, 14\).* 4"),
        (lambda: ddir.Mask(torch.zeros(4, 4)), "zero everywhere"),
        (lambda: ddir.Mask([[1, np.nan]]), "1 of its values"),
        (lambda: ddir.Mask(torch.ones(4, 5))(rand(5, 4)), r"\(4, 5\).*\(5, 4\)"),
    ],
)
def test_errors_name_the_value(call, words):
    with pytest.raises(ValueError, match=words):
        call()
