"""Every C++ kernel against its plain torch form."""

import numpy as np
import pytest
import torch
from scipy import fft, ndimage

import ddir_torch as ddir
from ddir_torch.denoisers.specimen import specimen_prior
from ddir_torch.kernels import (
    buffers,
    colour,
    correlation,
    diffusion,
    dispatch,
    laplacian,
    median,
    native,
    padding,
    spectrum,
    total_variation,
    transform,
    vectors,
)
from ddir_torch.kernels.elementwise import Flags, Samples, Scalars, elementwise
from ddir_torch.kernels.median import step
from ddir_torch.operators import convolution

# Around the widths of a vector, the tiles of the diffusion and the bands of the other kernels.
SHAPES = [(1, 1, 1), (2, 1, 9), (1, 9, 1), (3, 17, 19), (2, 5, 16), (1, 131, 33), (1, 3, 531)]


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def compare(monkeypatch):
    """Checks that C++ ran, that threads change no bit, and that the plain form agrees."""
    calls, run, threads = [], native.run, torch.get_num_threads()
    monkeypatch.setattr(native, "run", lambda *arguments: calls.append(run(*arguments)))

    def check(function, *arguments, slack=50):
        calls.clear()
        with dispatch.using("torch"):
            expected = function(*arguments)
        assert not calls
        results = []
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(function(*arguments))
        assert calls, "no C++ kernel ran"
        calls.clear()
        torch.testing.assert_close(*results, rtol=0, atol=0)
        parts = [x if isinstance(x, tuple) else (x,) for x in (results[0], expected)]
        for tuned, plain in zip(*parts, strict=True):
            tolerance = slack * torch.finfo(plain.dtype).eps * max(plain.abs().max().item(), 1)
            torch.testing.assert_close(tuned, plain, rtol=0, atol=tolerance)

    yield check
    torch.set_num_threads(threads)


@pytest.mark.parametrize("shape", [*SHAPES, (3, 100, 167)])
@torch.no_grad()
def test_vectors(compare, shape, dtype):
    u, x, y = torch.rand(3, shape[0], 1, *shape[1:], dtype=dtype).mT
    a, b = torch.rand(shape[0], 2, dtype=dtype).T
    compare(vectors.dot, u, x)
    compare(vectors.dot, torch.complex(u, x), torch.complex(y, -x).conj())
    compare(vectors.difference, u, x)
    compare(vectors.squared_distance, u, x)
    compare(vectors.descend, u, a, x, b, y)
    compare(vectors.descend, u, a, x)


@pytest.mark.parametrize("boundary", ["symmetric", "circular", "zeros"])
@pytest.mark.parametrize(
    ("shape", "psfs"),
    [((1, 1, 3, 17), (1, 1)), ((2, 3, 70, 131), (1, 3)), ((3, 2, 9, 40), (3, 1))],
)
def test_the_papers_step_as_one_job(compare, shape, psfs, boundary, dtype, monkeypatch):
    """Two threads take a problem each if there are two, and otherwise share each."""
    sigmas = torch.linspace(0.6, 1.5, psfs[0] * psfs[1], dtype=dtype)
    psf = torch.stack([ddir.gaussian_psf(sigma, 3)[1:-1] for sigma in sigmas]).view(*psfs, 5, 7)
    data = torch.rand(shape, dtype=dtype)
    data[-1, :, 2:] = 1

    def solve(data):
        options = {"method": ddir.DDIR(), "delta": 0, "iterations": 3, "history": True}
        result = ddir.reconstruct(ddir.Blur(psf, boundary), data, **options)
        return result.image, result.residual_norm, result.history.mu, result.history.lam

    solve(data)  # any self-checks come first
    ran, call = [], native.call
    monkeypatch.setattr(native, "call", lambda *x: ran.append(x[0]) or call(*x))
    solve(data)
    assert ran.count("median_step") == 3
    compare(solve, data)


@pytest.mark.parametrize("shape", SHAPES)
def test_colours(compare, shape, dtype):
    images, sigma = torch.rand(shape[0], 3, *shape[1:], dtype=dtype), torch.rand(shape[0]) + 0.1
    compare(colour.split_colours, images)
    bright, small = colour.split_colours(images)
    arguments = images, small, bright.sin(), small.cos(), sigma.to(dtype), 0.01, 0.7
    compare(colour.join_colours, *arguments)


def test_colours_come_back_whole_where_there_is_no_noise():
    images = torch.rand(2, 3, 9, 21, dtype=torch.float64)
    bright, small = colour.split_colours(images)
    joined = colour.join_colours(images, small, bright, small, images.new_full((2,), 1e-9), 0.01, 1)
    torch.testing.assert_close(joined, images)


def test_a_long_sum_keeps_its_digits():
    ones = torch.full((1, 2**23), 1.1)
    assert vectors.squared_norm(ones).item() == pytest.approx(1.21 * 2**23, rel=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 17), (2, 6, 24), (3, 17, 32), *SHAPES[-2:]])
def test_median(compare, shape, dtype):
    compare(median.median, torch.randn(shape, dtype=dtype), 3, slack=0)
    compare(median.removed_by_median, torch.randn(2, *shape, dtype=dtype), 3)


@pytest.mark.parametrize("iterations", [1, 2, 15])
@pytest.mark.parametrize("shape", SHAPES)
def test_total_variation(compare, shape, iterations, dtype):
    weights = torch.tensor([0.2, 0, 5], dtype=dtype)[: shape[0]]
    planes = torch.rand(shape, dtype=dtype)
    compare(lambda: total_variation.prox(planes, weights, iterations)[0])
    with dispatch.using("torch"):
        zeros = torch.zeros(shape[0], 2, *shape[1:], dtype=dtype)
        dual = total_variation.prox(planes.flip(2), weights, 3, zeros)[1]
    compare(total_variation.prox, planes, weights, iterations, dual)


def check_correlation(compare, correlate, images):
    compare(correlate, images)
    with dispatch.using("torch"):
        data = torch.randn_like(correlate(images))
    compare(correlate.residual, images, data)


@pytest.mark.parametrize("mode", ["zeros", "circular", "symmetric", "reflect"])
@pytest.mark.parametrize("shape", SHAPES)
def test_separable_correlation(compare, shape, mode, dtype):
    images = torch.rand(2, *shape, dtype=dtype)
    down, across = torch.rand(2, 1, 4, dtype=dtype), torch.rand(1, shape[0], 21, dtype=dtype)
    for margins in [(1, 2, 10, 10), (3, 3, 20, 20), (3, 0, 0, 20)]:
        check_correlation(compare, correlation.Correlation((down, across), margins, mode), images)


@pytest.mark.parametrize("mode", ["zeros", "circular", "symmetric", "reflect"])
@pytest.mark.parametrize("shape", SHAPES)
def test_direct_correlation(compare, shape, mode, dtype):
    images, taps = torch.rand(2, *shape, dtype=dtype), torch.rand(2, 1, 4, 7, dtype=dtype)
    for margins in [(1, 2, 3, 3), (3, 3, 6, 6)]:
        sparse = correlation.Correlation((taps * (taps > 0.5),), margins, mode)
        check_correlation(compare, sparse, images)


@pytest.mark.parametrize(
    "grid",
    [(1, 1), (2, 3), (15, 8), (36, 125), (540, 32), (20, 1024), (1, 1, 1), (45, 6, 5), (8, 64, 36)],
)
@pytest.mark.parametrize("sets", [(1, 1), (2, 1), (1, 3)])
def test_multiply_spectrum(compare, grid, sets, dtype):
    """The gains need not be those of a real filter: what `irfft` ignores, the kernel must."""
    gains = torch.randn(*sets, *grid[:-1], grid[-1] // 2 + 1, dtype=dtype.to_complex())
    smaller = [-(-2 * side // 3) for side in grid]
    for before, after in (grid, smaller), (smaller, grid):
        images = torch.randn(2, 3, *before, dtype=dtype)
        for factors in gains, gains.conj(), gains.abs():
            compare(spectrum.multiply_spectrum, images, factors, grid, after)


@pytest.mark.parametrize("sides", [(1, 1), (2, 3), (15, 8), (36, 125), (96, 64)])
def test_the_fourier_transform_equals_scipys(compare, sides, dtype):
    images = torch.randn(3, 1, *sides, dtype=dtype)
    spectra = transform.forward(images, cosine=False)
    np.testing.assert_allclose(spectra, fft.rfft2(images.double().numpy()), atol=1e-4)
    compare(lambda x: torch.view_as_real(transform.forward(x, cosine=False)), images)
    compare(lambda x: transform.inverse(x, images.shape, cosine=False), torch.randn_like(spectra))


def test_multiply_spectrum_takes_any_length():
    images, delay = torch.rand(1, 1, 6, 14), torch.fft.rfft(torch.eye(14)[1]).repeat(1, 1, 6, 1)
    found = spectrum.multiply_spectrum(images, delay, (6, 14), (6, 14))
    torch.testing.assert_close(found, images.roll(1, 3))


@pytest.mark.parametrize("shape", [*SHAPES, (2, 2, 3, 4, 18), (2, 4, 3, 35)])
def test_the_laplacian_equals_scipys(compare, shape, dtype):
    images, weights, axial_weights = torch.rand(3, *shape, dtype=dtype)
    z, y, x = (torch.tensor(ndimage.correlate1d(images, [1, -2, 1], axis)) for axis in (-3, -2, -1))
    found = laplacian.laplacian(images, weights, axial_weights)
    torch.testing.assert_close(found, weights * (y + x) + axial_weights * z)
    compare(laplacian.laplacian, images, weights, axial_weights)
    compare(laplacian.laplacian, images, None, None)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 5, 7, 47), (1, 2, 103, 700)])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_specimen_prior(compare, ndim, shape, dtype):
    prior = specimen_prior(ndim, torch.device("cpu"), dtype)
    features, setting = torch.randn(11, *shape, dtype=dtype), torch.randn(shape[0], 2, dtype=dtype)
    compare(prior, features.unbind(), setting, 3)


def test_a_formulas_exp_and_log_hold_over_all_floats(monkeypatch):
    monkeypatch.setattr(dispatch, "JOBS", {})

    @elementwise
    def exp_and_log(x: Samples) -> tuple[Samples, Samples]:
        return x.exp(), x.log()

    x = torch.randint(-(2**31), 2**31, (10**5,)).int().view(torch.float32)
    edges = torch.tensor([0, -0.0, 1, torch.inf, -torch.inf, torch.nan])
    x = torch.cat([x, edges, torch.linspace(-110, 95, 10**4), torch.linspace(0.5, 2, 10**4)])[None]
    expected = x.double().exp().float(), x.double().log().float()
    options = {"rtol": 4e-7, "atol": 3e-45, "equal_nan": True}
    torch.testing.assert_close(exp_and_log.kernel("cpp")(x), expected, **options)


def test_the_papers_step_as_one_job_follows_an_edited_formula(monkeypatch):
    monkeypatch.setattr(dispatch, "JOBS", {})
    monkeypatch.setattr(
        step, "Job", lambda name, *parts, **more: dispatch.Job("edited_step", *parts, **more)
    )

    @elementwise
    def edited_update(
        u: Samples, g: Samples, noise: Samples, r: Scalars, gg: Scalars, nn: Scalars,
        flags: Flags | None, h: float, a: float, b: float, c: float, d: float,
    ) -> tuple[Samples, Scalars, Scalars, Flags]:  # fmt: skip
        return u - a * g.square() - h * noise, b * gg / r, c * nn + d, r > 0

    choice = step.median_step_around(edited_update).choice(torch.device("cpu"), torch.float32)
    assert choice.reason.startswith("it agrees")


def diffusion_inputs(shape, dtype, count=24, knots=32):
    tables = torch.linspace(-3, 3, knots).sin() * torch.rand(shape[0], count, 1)
    inputs = *torch.randn(2, *shape), torch.randn(count, 5, 5) / 5, tables, torch.rand(shape[0])
    return [x.to(dtype) for x in inputs]


@pytest.mark.parametrize(("count", "knots"), [(24, 32), (3, 16), (9, 101)])
@pytest.mark.parametrize("shape", SHAPES)
def test_diffusion(compare, shape, count, knots, dtype):
    compare(diffusion.stage, *diffusion_inputs(shape, dtype, count, knots))


@pytest.mark.parametrize("shape", SHAPES[:5])
def test_diffusion_gradients(compare, shape, dtype):
    inputs = [x.requires_grad_() for x in diffusion_inputs(shape, dtype, count=11)]
    upstream = torch.randn(shape, dtype=dtype)
    compare(lambda: torch.autograd.grad(diffusion.stage(*inputs), inputs, upstream), slack=200)


def test_diffusion_has_second_derivatives():
    inputs = [x.requires_grad_() for x in diffusion_inputs((1, 4, 5), torch.float64, count=2)]
    assert torch.autograd.gradgradcheck(diffusion.stage, inputs, fast_mode=True)


def test_the_plain_diffusion_gives_the_same_in_bands(compare, monkeypatch):
    monkeypatch.setattr(diffusion, "_RESPONSES_AT_ONCE", 1)
    compare(diffusion.stage, *diffusion_inputs((2, 37, 9), torch.float64))


@pytest.mark.parametrize("kernels", ["auto", "torch"])
@pytest.mark.parametrize("mode", padding.MODES)
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (9, 12), (3, 2, 21)])
def test_padding_equals_numpys_and_folding_is_its_adjoint(shape, mode, kernels):
    name = {"zeros": "constant", "circular": "wrap", "replicate": "edge"}.get(mode, mode)
    ends = [(4, 1), (7, 0), (2, 11)][-len(shape) :]
    image, margins = torch.rand(2, *shape, dtype=torch.float64, requires_grad=True), sum(ends, ())
    sources = np.pad(np.arange(1, image.numel() + 1).reshape(image.shape), [(0, 0), *ends], name)
    upstream = torch.rand(sources.shape, dtype=torch.float64)
    expected = torch.tensor(np.bincount(sources.ravel(), upstream.ravel())[1:]).view_as(image)
    with dispatch.using(kernels):
        padded = padding.pad(image, margins, mode)
        np.testing.assert_array_equal(padded.detach(), np.append(0, image.detach())[sources])
        torch.testing.assert_close(padding.fold(upstream, margins, mode), expected)
        torch.testing.assert_close(torch.autograd.grad(padded, image, upstream)[0], expected)


@pytest.mark.parametrize("boundary", ["circular", "symmetric"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (8, 12), (7, 9), (2, 257)])
def test_the_closed_form_equals_a_dense_solution_with_scipys_blur(shape, boundary):
    psf = np.random.default_rng(0).random((4, 5))
    if boundary == "symmetric":
        psf = np.pad(psf[:2, :3], [(0, 1), (0, 2)], "reflect")
    anchor, data = torch.rand(2, 1, 1, *shape, dtype=torch.float64)
    diagonal = convolution.diagonal(torch.tensor(psf)[None, None], boundary, shape)
    u, squares = diagonal.fit(anchor, diagonal.transform(data), data.new_tensor([0.03]))

    units, mode = np.eye(data.numel()), {"circular": "wrap", "symmetric": "reflect"}[boundary]
    blur = np.stack([ndimage.convolve(e.reshape(shape), psf, mode=mode).ravel() for e in units], 1)
    a, v = anchor.flatten().numpy(), data.flatten().numpy()
    expected = np.linalg.solve(blur.T @ blur + 0.03 * units, blur.T @ v + 0.03 * a)
    np.testing.assert_allclose(u.flatten(), expected, atol=1e-10)
    assert squares.item() == pytest.approx(np.sum((blur @ expected - v) ** 2), rel=1e-8)


def test_fast_lengths_are_smooth_and_near():
    for least in range(1, 3000):
        length = correlation.fast_length(least)
        assert least <= length <= 1.15 * least + 4
        assert fft.next_fast_len(length, real=True) == length


def test_vmap_gets_the_plain_form():
    images = torch.rand(3, 1, 8, 9)
    for module in (ddir.Median(), ddir.TotalVariation(), ddir.Blur(ddir.gaussian_psf(1.0))):
        torch.testing.assert_close(torch.vmap(module)(images), module(images))


def test_memory_is_reused_only_once_nothing_refers_to_it():
    images = torch.rand(2, 1, 128, 128)
    with buffers.reusing_memory():
        first = vectors.difference(images, images / 2)[0]
        address, corner = first.data_ptr(), first[1, :, 100:].detach()
        del first
        second = vectors.difference(images, images)[0]
        assert torch.equal(corner, images[1, :, 100:] / 2)
        del corner
        decoy = torch.empty_like(images)  # which would get the memory, had it been freed
        assert vectors.difference(images, second)[0].data_ptr() == address != decoy.data_ptr()
