"""Reconstruction inside torch pipelines, and gradients through it."""

import copy
import dataclasses
import io
import pickle

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, default_collate
from torchvision import tv_tensors
from torchvision.transforms import v2

import ddir_torch as ddir

BLUR = ddir.Blur(ddir.gaussian_psf(1.0))
METHODS = {"ddir": ddir.DDIR(), "pnp": ddir.PnP(), "default": ddir.PreconditionedDDIR()}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture
def data():
    return ddir.add_noise(BLUR((torch.rand(3, 1, 16, 18) > 0.5).float()), 0.02)[0]


def small_tnrd():
    return ddir.TNRD(*(weights[:2] for weights in ddir.TNRD.pretrained().parameters()))


def convolution():
    layer = nn.Conv2d(1, 1, 3, padding=1, bias=False)
    nn.init.constant_(layer.weight, 1 / 9)
    return layer


def test_in_a_sequential(data, method, device):
    layer = ddir.Reconstructor(BLUR, method=method, max_iterations=4)
    expected = ddir.reconstruct(BLUR, data, method=method, max_iterations=4).image
    network = copy.deepcopy(nn.Sequential(layer, nn.Flatten())).to(device)
    torch.testing.assert_close(network(data.to(device)).cpu(), expected.flatten(1))


def test_a_layer_after_it_can_be_trained(data):
    network = nn.Sequential(ddir.Reconstructor(BLUR, iterations=2), convolution())
    network(data).sum().backward()
    assert network[1].weight.grad.abs().min() > 0


def test_it_pickles_and_saves_after_use(data, method):
    layer = ddir.Reconstructor(BLUR, small_tnrd(), method=method, iterations=2)
    expected, file = layer(data), io.BytesIO()
    torch.save(layer, file)
    file.seek(0)
    for twin in (pickle.loads(pickle.dumps(layer)), torch.load(file, weights_only=False)):
        assert torch.equal(twin(data), expected)


def test_it_owns_its_parts(data):
    def build(sigma):
        blur, level = ddir.Blur(ddir.gaussian_psf(sigma, 4)), torch.tensor(sigma / 100)
        return ddir.Reconstructor(blur, small_tnrd(), noise_std=level, iterations=2)

    first, second = build(1.0), build(2.0)
    second(data)
    second.load_state_dict(first.state_dict())
    assert torch.equal(second(data), first(data))
    state = first.double().state_dict()
    assert {"operator.psf", "denoiser.filters", "noise_std"} <= set(state)
    assert {value.dtype for value in state.values()} == {torch.float64}
    assert first(data.double()).dtype == torch.float64


def test_an_unknown_option_is_refused_at_once():
    with pytest.raises(TypeError, match="max_iter"):
        ddir.Reconstructor(BLUR, max_iter=3)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_in_the_workers_of_a_data_loader(data, start):
    layer, threads = ddir.Reconstructor(BLUR, iterations=2), torch.get_num_threads()
    torch.set_num_threads(2)  # a fork after OpenMP has started its threads must not hang
    try:
        expected = layer(data)
        workers = {"num_workers": 2 if start == "fork" else 1, "multiprocessing_context": start}
        collate = v2.Compose([default_collate, layer])
        batches = list(DataLoader(list(data), 2, collate_fn=collate, timeout=90, **workers))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(torch.cat(batches), expected, rtol=0, atol=1e-4)


def test_as_a_torchvision_transform():
    pixels = torch.randint(256, (3, 16, 18), dtype=torch.uint8)
    layer = ddir.Reconstructor(BLUR, iterations=2)
    pipeline = v2.Compose([v2.ToDtype(torch.float32, scale=True), layer, v2.RandomVerticalFlip(1)])
    expected, mask = layer(pixels / 255).flip(-2), tv_tensors.Mask(pixels[0])
    sample = pipeline({"mask": mask, "image": tv_tensors.Image(pixels), "label": 7})
    assert isinstance(sample["image"], tv_tensors.Image)
    torch.testing.assert_close(sample["image"], expected, rtol=0, atol=1e-3)
    assert torch.equal(sample["mask"], mask.flip(-2))
    assert sample["label"] == 7
    image, label = pipeline(pixels, torch.tensor(7))
    assert torch.equal(image, sample["image"])
    assert label == 7


def test_a_sample_without_an_image_is_refused():
    with pytest.raises(TypeError, match=r"no image tensor.*str"):
        ddir.Reconstructor(BLUR)("picture.png")


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("made_inside", [False, True])
@pytest.mark.parametrize(
    "build",
    [lambda: copy.deepcopy(BLUR), convolution, lambda: torch.tanh @ copy.deepcopy(BLUR)],
    ids=["blur", "network", "composition"],
)
def test_without_gradients_autograd_operators_still_work(data, build, made_inside, mode, method):
    options = {"method": method, "iterations": 2, "history": True}
    expected = ddir.reconstruct(operator := build(), data, **options)
    with mode():
        operator = build() if made_inside else operator
        result = ddir.reconstruct(operator, data.clone(), differentiable=True, **options)
        assert not torch.is_grad_enabled()
    assert not result.image.requires_grad
    torch.testing.assert_close(result.image, expected.image, rtol=0, atol=1e-4)
    assert all(weight.grad is None for weight in operator.parameters())


def assert_equal(result, expected):
    assert result.fidelity.summary == expected.fidelity.summary
    ours, theirs = (vars(x) | {"fidelity": None} for x in (result, expected))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@pytest.mark.parametrize("build", [lambda: BLUR, convolution], ids=["blur", "network"])
def test_autocast_changes_nothing(data, build, method, device):
    operator, data = copy.deepcopy(build()).to(device), data.to(device)
    expected = ddir.reconstruct(operator, data, method=method, max_iterations=5)
    with torch.autocast(device.type, torch.bfloat16):
        result = ddir.reconstruct(operator, data, method=method, max_iterations=5)
    assert_equal(result, expected)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_norms_and_the_stop_in_float32(data, dtype, method, device):
    data = (200 * data).to(device, dtype)  # its squared norm overflows float16
    options = {"noise_std": 2.0, "method": method, "max_iterations": 30}
    result, expected = (ddir.reconstruct(BLUR, x, **options) for x in (data, data.float()))
    assert_equal(result, dataclasses.replace(expected, image=expected.image.to(dtype)))


def test_a_layer_in_half_precision(data):
    layer = ddir.Reconstructor(copy.deepcopy(BLUR), convolution(), method=ddir.DDIR(), iterations=3)
    expected = layer(data)
    torch.testing.assert_close(layer.half()(data.half()), expected.half(), rtol=0, atol=5e-3)


def gradcheck(function, *inputs):
    inputs = [x.detach().double().requires_grad_() for x in inputs]
    gradients = torch.autograd.grad(function(*inputs).square().sum(), inputs)
    assert all(gradient.abs().max() > 1e-6 for gradient in gradients)
    return torch.autograd.gradcheck(function, inputs, eps=1e-8, rtol=1e-4, fast_mode=True)


def unrolled(operator, data, **options):
    options = {"noise_std": 0.02, "iterations": 2, "differentiable": True} | options
    return ddir.reconstruct(operator, data, **options).image


@pytest.mark.parametrize(
    "method", [ddir.ExactDataDDIR(), *METHODS.values()], ids=["exact", *METHODS]
)
def test_gradients_to_the_data_and_the_psf(data, method):
    def restore(data, psf):
        return unrolled(ddir.Blur(psf), data, method=method)

    assert gradcheck(restore, data[:2, :, :8, :9], ddir.gaussian_psf(0.8, 1))


@pytest.mark.parametrize("boundary", ["symmetric", "circular", "open"])
def test_gradient_to_a_blur_width(data, boundary):
    def restore(sigma):
        blur = ddir.Blur(ddir.gaussian_psf(sigma, 3), boundary)
        return unrolled(blur, data[0, :, :9, :9].double())

    assert gradcheck(restore, torch.tensor(1.1))


@pytest.mark.parametrize("method", ["ddir", "default"])
@pytest.mark.parametrize("operator", ["phase ct", "callable"])
def test_gradient_through_a_nonlinear_model(operator, method):
    model = ddir.SquaredMagnitude(ddir.Radon(8, [0, 40, 100]))
    model = model if operator == "phase ct" else lambda u: torch.tanh(u + u.roll(1, -1) / 2)
    data = model(torch.rand(8, 8).double()) + 0.1
    direction, probe = torch.randn_like(data), torch.randn(8, 8).double()

    def score(data):
        return (unrolled(model, data, method=METHODS[method]) * probe).sum()

    # A short step, so that few responses cross a knot of the prior's piecewise-linear tables.
    slope = (score(data + 1e-8 * direction) - score(data - 1e-8 * direction)) / 2e-8
    (gradient,) = torch.autograd.grad(score(data.requires_grad_()), data)
    assert (gradient * direction).sum().item() == pytest.approx(slope.item(), rel=1e-3)


@pytest.mark.parametrize("build", [small_tnrd, convolution])
def test_gradients_to_the_denoisers_weights(data, build, method):
    names, weights = zip(*(denoiser := build().double()).named_parameters(), strict=True)

    def restore(*weights):
        def denoise(images):
            inputs = (images, 0.05) if build is small_tnrd else (images,)
            named = dict(zip(names, weights, strict=True))
            return torch.func.functional_call(denoiser, named, inputs)

        return unrolled(BLUR, data[0, :, :8, :9].double(), method=method, denoiser=denoise)

    assert gradcheck(restore, *weights)


def test_gradient_with_an_estimated_noise_level_is_finite(data, method):
    data[0] = 0
    unrolled(BLUR, data.requires_grad_(), method=method, noise_std=None).sum().backward()
    assert data.grad.isfinite().all()


def test_gradients_of_problems_that_stop_apart_are_their_own(data):
    options = {"method": ddir.DDIR(), "iterations": None}
    data, levels = data.double().requires_grad_(), [0.015, 0.02, 0.5]
    together = unrolled(BLUR, data, noise_std=levels, **options)
    alone = [unrolled(BLUR, x, noise_std=s, **options) for x, s in zip(data, levels, strict=True)]
    gradients = [
        torch.autograd.grad(x.square().sum(), data) for x in (together, torch.stack(alone))
    ]
    torch.testing.assert_close(*gradients)


def test_autocast_does_not_reach_the_recomputed_steps(data):
    gradients = []
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            image = unrolled(convolution(), data.requires_grad_(), method=ddir.DDIR())
        gradients.append(torch.autograd.grad(image.square().sum(), data))
    torch.testing.assert_close(*gradients)


def test_a_layer_learns_its_psf_and_its_denoiser(data):
    blur = ddir.Blur(nn.Parameter(ddir.gaussian_psf(1.0).float()))
    layer = ddir.Reconstructor(blur, small_tnrd(), iterations=2, differentiable=True)
    layer(data).square().sum().backward()
    reached = [weight.grad.isfinite().all() and weight.grad.any() for weight in layer.parameters()]
    assert reached == [True] * 4


def test_checkpointing_keeps_only_the_iterates(data, method):
    def bytes_kept(iterations):
        kept = {}

        def keep(tensor):
            kept[tensor.untyped_storage().data_ptr()] = tensor
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            unrolled(BLUR, data.requires_grad_(), method=method, iterations=iterations)
        return sum(tensor.untyped_storage().nbytes() for tensor in kept.values())

    assert bytes_kept(4) - bytes_kept(2) < 2 * 5 * data.nbytes
