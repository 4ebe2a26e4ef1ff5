"""The loop and the published methods, against plain NumPy loops and reference values."""

import gc
import math
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as samples
from skimage import img_as_float
from skimage.restoration import denoise_tv_chambolle
from skimage.transform import resize

import ddir_torch as ddir
from ddir_torch import Status
from ddir_torch.solver import loop

BLUR = ddir.Blur(ddir.gaussian_psf(1.5))
METHODS = {
    "ddir": ddir.DDIR(),
    "exact": ddir.ExactDataDDIR(),
    "pnp": ddir.PnP(tolerance=1e-3),
    "default": ddir.PreconditionedDDIR(),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture(scope="module")
def truth():
    crops = [samples.camera()[100:228:4, 180:324:4], samples.coins()[20:84:2, 10:82:2]]
    return torch.tensor(np.stack(crops)[:, None] / 255)


@pytest.fixture
def measured(truth):
    """Data and δ for 3 noise levels × 2 images."""
    return ddir.add_noise(BLUR(truth), [[0.03], [0.01], [0.005]])


def gaussian(image):
    return ndimage.gaussian_filter(image, 1.5)


def median(image):
    return ndimage.median_filter(image, 3)


def printed_algorithm(method, v, delta, u, forward=gaussian, vjp=None, denoise=median, limit=1000):
    """Algorithm 1, or Algorithm 2 if δ is None. Returns the image and each ‖r‖, μ and λ."""
    norm, course, switched = np.linalg.norm, [], False
    for k in range(limit):
        r = forward(u) - v
        if delta is not None and norm(r) <= method.tau * delta:
            break
        g, d = vjp(u, r) if vjp else forward(r), method.h(k) * (u - denoise(u))
        mu = min(method.gamma0 * norm(r) ** 2 / norm(g) ** 2, method.gamma1)
        switched = not d.any() or (switched and delta is None)
        power = 1 if delta is None else 2
        lam = 0 if switched else min(method.nu0 * norm(r) ** 2 / norm(d) ** power, method.nu1)
        u = u - mu * g - lam * d
        course.append((norm(r), mu, lam))
    return u, np.transpose(course)


def assert_follows(result, image, course):
    history = result.history
    assert result.iterations == course.shape[1] > 3
    np.testing.assert_allclose(result.image.cpu(), image, rtol=0, atol=1e-9)
    ours = torch.stack([history.residual_norm[:-1], history.mu, history.lam])
    np.testing.assert_allclose(ours.cpu(), course, rtol=1e-7)


def test_the_defaults_are_the_printed_constants():
    assert ddir.DDIR() == ddir.DDIR(gamma0=0.1, gamma1=0.4, nu0=0.1, nu1=0.3, tau=2.0)
    assert [ddir.DDIR().h(k) for k in (0, 3)] == [1, 0.25]
    with pytest.raises(FrozenInstanceError):
        ddir.DDIR().tau = 3


@pytest.mark.parametrize(
    "method",
    [ddir.DDIR(), ddir.DDIR(0.3, 10, 0.05, 0.1, 1.5), ddir.DDIR(nu1=5, h=lambda k: 0.9 ** (k + 1))],
)
def test_ddir_is_algorithm_1(measured, method, device):
    data, delta = measured[0][2, 0, 0], measured[1][2, 0].item()
    result = ddir.reconstruct(BLUR, data.to(device), delta=delta, method=method, history=True)
    assert_follows(result, *printed_algorithm(method, data.numpy(), delta, data.numpy()))
    assert result.status == Status.NOISE_LEVEL_REACHED


@pytest.mark.parametrize("by_autograd", [False, True])
def test_ddir_is_algorithm_1_for_a_nonlinear_model(truth, by_autograd):
    model = (lambda u: BLUR(u) ** 2) if by_autograd else ddir.SquaredMagnitude(BLUR)
    data, delta = ddir.add_noise(model(truth[0, 0]), 0.02)
    start, method = torch.full_like(data, 0.5), ddir.DDIR()
    result = ddir.reconstruct(model, data, delta=delta, method=method, initial=start, history=True)
    model = (lambda u: gaussian(u) ** 2, lambda u, r: 2 * gaussian(gaussian(u) * r))
    assert_follows(
        result, *printed_algorithm(method, data.numpy(), delta.item(), start.numpy(), *model)
    )


@pytest.mark.parametrize("fixed_at", [None, 5])
def test_exact_data_ddir_is_algorithm_2_and_switches_for_good(truth, fixed_at):
    def denoiser(smooth):
        steps = iter(range(30))
        return lambda u: u if next(steps) == fixed_at else smooth(u)

    data, method = BLUR(truth[0, 0]), ddir.ExactDataDDIR()
    options = {"denoiser": denoiser(ddir.Median()), "max_iterations": 30, "history": True}
    result = ddir.reconstruct(BLUR, data, method=method, **options)
    v = data.numpy()
    assert_follows(
        result, *printed_algorithm(method, v, None, v, denoise=denoiser(median), limit=30)
    )
    assert result.history.lam.count_nonzero() == (fixed_at or 30)


def test_pnp_is_the_papers_baseline(measured):
    v = u = measured[0][1, 0, 0].numpy()
    steps, change = 0, math.inf
    while change > 2e-3:
        moved = u - 1.5 * gaussian(gaussian(u) - v)
        new = denoise_tv_chambolle(moved, 0.004 * 1.5, eps=0, max_num_iter=200)
        u, steps, change = new, steps + 1, np.linalg.norm(new - u) / np.linalg.norm(new)
    result = ddir.reconstruct(BLUR, torch.tensor(v), method=ddir.PnP(0.004, 1.5, 2e-3))
    assert (result.iterations, result.status) == (steps, Status.SETTLED)
    assert ddir.relative_error(result.image, torch.tensor(u)) < 1e-3


def test_the_weights_where_g_or_d_is_zero():
    options = {"method": ddir.DDIR(), "initial": torch.zeros(4, 4), "history": True}
    result = ddir.reconstruct(torch.square, torch.ones(4, 4), delta=0, iterations=1, **options)
    assert (result.history.mu.item(), result.history.lam.item()) == (pytest.approx(0.4), 0)


# From an independent float64 NumPy/SciPy run of Algorithm 1, with scikit-image's TV.
@pytest.mark.parametrize(
    ("sample", "level", "denoiser", "iterations", "psnr"),
    [
        ("shepp_logan_phantom", 0.005, ddir.Median, 98, 27.914),
        ("coins", 0.005, ddir.Median, 30, 27.555),
        ("moon", 0.005, ddir.Median, 2, 37.534),
        ("moon", 0.001, ddir.Median, 47, 39.705),
        ("text", 0.005, ddir.Median, 12, 33.598),
        ("text", 0.001, ddir.Median, 102, 37.068),
        ("shepp_logan_phantom", 0.005, ddir.TotalVariation, None, 28.142),
        ("coins", 0.005, ddir.TotalVariation, None, 27.827),
        ("moon", 0.005, ddir.TotalVariation, None, 37.445),
        ("text", 0.005, ddir.TotalVariation, None, 33.750),
    ],
)
def test_reference_values(sample, level, denoiser, iterations, psnr, device):
    image = resize(img_as_float(getattr(samples, sample)()), (256, 256), anti_aliasing=True)
    noise = np.random.default_rng(0).standard_normal(image.shape)
    delta = level * np.linalg.norm(gaussian(image))
    data = torch.tensor(gaussian(image) + delta * noise / np.linalg.norm(noise), device=device)
    result = ddir.reconstruct(BLUR, data, delta=delta, method=ddir.DDIR(), denoiser=denoiser())
    score = ddir.psnr(result.image.cpu(), torch.tensor(image)).item()
    assert score == pytest.approx(psnr, abs=0.005 if iterations else 0.1)
    assert iterations in (None, result.iterations)


@pytest.mark.parametrize("known", [True, False], ids=["delta given", "delta estimated"])
def test_a_batch_gives_what_its_members_give(measured, method, known, device):
    data, delta = (part.to(device) for part in measured)
    data[0, 0].clamp_(max=0.6)  # one is saturated, and the others must not notice
    psfs = torch.stack([ddir.gaussian_psf(sigma, 6) for sigma in (1.5, 1.3)])[:, None]
    options = {"method": method, "max_iterations": 60}
    batch = ddir.reconstruct(ddir.Blur(psfs), data, delta=delta if known else None, **options)
    for place in [(0, 0), (1, 1), (2, 0)]:
        blur, level = ddir.Blur(psfs[place[1]]), delta[place] if known else None
        alone = ddir.reconstruct(blur, data[place], delta=level, **options)
        for name in ("image", "iterations", "residual_norm", "delta", "noise_std", "status"):
            torch.testing.assert_close(getattr(batch, name)[place], getattr(alone, name))


def test_solving_in_blocks_changes_nothing(measured, truth, method, monkeypatch):
    options = {"delta": measured[1], "method": method, "max_iterations": 30, "truth": truth}
    whole = ddir.reconstruct(BLUR, measured[0], **options)
    monkeypatch.setattr(loop, "_CPU_BLOCK_PIXELS", 2 * truth.numel())
    blocks = ddir.reconstruct(BLUR, measured[0], **options)
    torch.testing.assert_close(blocks.image, whole.image)
    torch.testing.assert_close(vars(blocks.history), vars(whole.history))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(17, 19), (3, 1, 9), (1, 1, 1, 1), (2, 1, 2, 5, 4)])
def test_rank_dtype_and_device_are_kept(shape, dtype, method, device):
    data = torch.rand(shape, dtype=dtype, device=device)
    result = ddir.reconstruct(BLUR, data, method=method, max_iterations=2)
    assert (result.image.shape, result.image.dtype) == (shape, dtype)
    assert result.image.isfinite().all()
    for part in (result.iterations, result.residual_norm, result.delta, result.converged):
        assert (part.shape, part.device) == (shape[:-3], data.device)


@pytest.mark.parametrize("iterations", [0, 3])
def test_arguments_and_the_random_state_are_left_alone(measured, method, iterations):
    data, delta = measured
    given = {"data": data, "delta": delta, "initial": data / 2, "weights": torch.rand_like(data)}
    before, random_state = {name: x.clone() for name, x in given.items()}, torch.get_rng_state()
    first = ddir.reconstruct(BLUR, method=method, iterations=iterations, **given)
    image = first.image.clone()
    first.image.zero_(), first.delta.zero_()
    torch.testing.assert_close(given, before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)
    again = ddir.reconstruct(BLUR, method=method, iterations=iterations, **given)
    assert torch.equal(again.image, image)


def test_the_result_reports_its_own_residual_and_noise(measured, method):
    data = measured[0]
    result = ddir.reconstruct(BLUR, data, noise_std=0.01, method=method, max_iterations=5)
    residual = (BLUR(result.image) - data).flatten(2).norm(dim=2)
    torch.testing.assert_close(result.residual_norm, residual)
    torch.testing.assert_close(result.delta, torch.full_like(residual, 0.01 * math.sqrt(32 * 36)))
    assert torch.equal(pickle.loads(pickle.dumps(result)).image, result.image)


def test_history_holds_each_problem_after_its_stop(measured, truth):
    data, delta = measured
    result = ddir.reconstruct(BLUR, data, delta=delta, method=ddir.DDIR(), truth=truth)
    history, longest = result.history, int(result.iterations.max())
    assert longest > 64 > result.iterations.min()
    assert history.error.shape == history.residual_norm.shape == (3, 2, longest + 1)
    torch.testing.assert_close(history.error[..., 0], ddir.relative_error(data, truth))
    torch.testing.assert_close(history.error[..., -1], ddir.relative_error(result.image, truth))
    assert torch.equal(history.residual_norm[..., -1], result.residual_norm)
    for running in (history.residual_norm > 2 * delta[..., None], history.mu > 0, history.lam > 0):
        assert torch.equal(running.sum(-1), result.iterations)


def test_the_truth_and_the_observers_never_steer(measured, truth, method, capsys):
    options = {"delta": measured[1], "method": method, "max_iterations": 20}
    plain = ddir.reconstruct(BLUR, measured[0], **options)
    assert (plain.history, *capsys.readouterr()) == (None, "", "")
    watching = {"truth": truth, "progress": True, "callback": lambda _, images: images.zero_()}
    assert torch.equal(
        ddir.reconstruct(BLUR, measured[0], **options, **watching).image, plain.image
    )
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err


def test_the_callback_sees_the_whole_batch_after_each_update(measured, monkeypatch):
    monkeypatch.setattr(loop, "_CPU_BLOCK_PIXELS", 1)
    seen, options = [], {"data": measured[0], "delta": measured[1], "method": ddir.DDIR()}
    result = ddir.reconstruct(BLUR, callback=lambda *call: seen.append(call), **options)
    assert [k for k, _ in seen] == list(range(1, result.iterations.max() + 1))
    for k, images in (seen[0], seen[20], seen[-1]):
        assert torch.equal(images, ddir.reconstruct(BLUR, max_iterations=k, **options).image)


def test_a_fixed_count_goes_on_past_the_stop(measured, method):
    result = ddir.reconstruct(BLUR, measured[0][0], delta=5.0, method=method, iterations=25)
    assert result.iterations.tolist() == [25, 25]


def test_finished_problems_cost_nothing(measured):
    sizes = []

    def denoiser(images):
        sizes.append(len(images))
        return ddir.Median()(images)

    data, delta = measured
    result = ddir.reconstruct(BLUR, data, delta=delta, method=ddir.DDIR(), denoiser=denoiser)
    assert sum(sizes) == result.iterations.sum() < 6 * len(sizes) == 6 * result.iterations.max()


def test_memory_is_flat_even_for_inputs_that_require_gradients(method):
    data, alive = torch.rand(8, 8, requires_grad=True), []
    blur = ddir.Blur(torch.nn.Parameter(torch.ones(3, 3) / 9))
    last = 100 if isinstance(method, ddir.PreconditionedDDIR) else 1000

    def count_tensors(k, _):
        if k in (10, last):
            gc.collect(0)
            alive.append(sum(type(thing) is torch.Tensor for thing in gc.get_objects()))

    options = {"method": method, "denoiser": ddir.Median(), "callback": count_tensors}
    result = ddir.reconstruct(blur, data, delta=0.01, iterations=last, **options)
    assert alive[1] <= alive[0]
    assert not result.image.requires_grad


@pytest.mark.parametrize("bounds", [(0.3, 0.5), (np.float32(0.3), None), [None, 0.5]])
def test_bounds_hold(measured, method, bounds):
    image = ddir.reconstruct(BLUR, measured[0], method=method, bounds=bounds, iterations=3).image
    assert bounds[0] is None or image.min() == bounds[0]
    assert bounds[1] is None or image.max() == bounds[1]


def test_samples_of_weight_zero_are_ignored(measured, truth, method):
    data, dead = measured[0][1], torch.rand(32, 36) < 0.05
    options = {"method": method, "noise_std": 0.005, "max_iterations": 30}
    runs = [
        ddir.reconstruct(BLUR, data.masked_fill(dead, junk), weights=~dead, **options).image
        for junk in (7.0, torch.nan)
    ]
    assert torch.equal(*runs)
    whole = ddir.reconstruct(BLUR, data, **options).image
    assert (ddir.psnr(runs[0], truth) > ddir.psnr(whole, truth) - 1).all()


@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("delta", [None, 0.0, 0.1])
def test_a_constant_image_comes_back(value, delta, method):
    data = torch.full((20, 20), value)
    result = ddir.reconstruct(BLUR, data, delta=delta, method=method, max_iterations=20)
    torch.testing.assert_close(result.image, data, rtol=0, atol=1e-4)


@pytest.mark.parametrize("known", [True, False], ids=["delta given", "delta estimated"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_problem_that_is_not_finite_says_so_and_spares_the_others(
    measured, poison, known, method
):
    data = measured[0][:, 0].float()
    options = {"delta": measured[1][:, 0] if known else None, "max_iterations": 8}
    healthy = ddir.reconstruct(BLUR, data, method=method, **options)
    data[1, 0, 5, 5] = poison
    result = ddir.reconstruct(BLUR, data, method=method, **options)
    assert (result.status[1], result.converged[1]) == (Status.NOT_FINITE, False)
    torch.testing.assert_close(result.image[::2], healthy.image[::2])
    assert torch.equal(result.status[::2], healthy.status[::2])
    assert f"(at [1]): {Status.NOT_FINITE.remedy}" in repr(result)


def test_nan_from_the_denoiser_is_reported(measured, method):
    result = ddir.reconstruct(BLUR, measured[0][2], method=method, denoiser=lambda u: (u - 9).log())
    assert (result.status == Status.NOT_FINITE).all()


@pytest.mark.parametrize("method", ["ddir", "default"])
@pytest.mark.parametrize(("sigma", "share"), [(1.5, 1e-4), (1.5, 0), (4.0, 1)])
def test_a_tiny_delta_or_a_wrong_psf_ends_with_a_remedy(measured, sigma, share, method):
    data, delta = measured[0][1, 0].float(), share * measured[1][1, 0]
    blur = ddir.Blur(ddir.gaussian_psf(sigma))
    result = ddir.reconstruct(blur, data, delta=delta, method=METHODS[method])
    status = Status(int(result.status))
    assert status in (Status.ITERATION_LIMIT, Status.STALLED)
    assert result.image.abs().max() < 5
    assert "0 of 1 converged" in repr(result)
    assert status.remedy in repr(result)


def test_a_pnp_step_that_is_too_long_never_counts_as_converged(measured):
    result = ddir.reconstruct(BLUR, measured[0][0].float(), method=ddir.PnP(step_size=3))
    assert not result.converged.any()


@pytest.mark.parametrize("scale", [1e-6, 255, 65535])
def test_the_default_method_follows_the_scale_of_the_data(measured, scale):
    data = measured[0][1].float()
    unit, scaled = ddir.reconstruct(BLUR, data), ddir.reconstruct(BLUR, scale * data)
    assert ddir.relative_error(scaled.image / scale, unit.image).max() < 1e-3
    assert torch.equal(scaled.iterations, unit.iterations)


@pytest.mark.parametrize("method", ["ddir", "default"])
@pytest.mark.parametrize("shape", [(4, 4), (3, 6)])
def test_an_even_lopsided_psf_does_not_shift_the_result(truth, shape, method):
    blur = ddir.Blur((psf := torch.rand(shape) + 0.5) / psf.sum())
    data, delta = ddir.add_noise(blur(truth), 0.005)
    image = ddir.reconstruct(blur, data, delta=delta, method=METHODS[method]).image
    scores = {
        (y, x): ddir.psnr(image.roll((y, x), (2, 3)), truth).mean()
        for y in (-1, 0, 1)
        for x in (-1, 0, 1)
    }
    assert max(scores, key=scores.get) == (0, 0)
    assert scores[0, 0] > ddir.psnr(data, truth).mean() + 2


@pytest.mark.parametrize("method", ["ddir", "default"])
def test_a_crop_of_a_larger_scene_does_not_ring(method):
    scene, psf = torch.tensor(samples.camera()[60:340:4, 150:430:4] / 255).float(), torch.eye(7) / 7
    blur, truth = ddir.Blur(psf, "open"), scene[3:-3, 3:-3]
    data, delta = ddir.add_noise(blur(scene), 0.01)
    result = ddir.reconstruct(blur, data, delta=delta, method=METHODS[method], truth=truth)
    rim = torch.ones(64, 64, dtype=torch.bool)
    rim[8:-8, 8:-8] = False
    assert (result.image - truth)[rim].norm() < 0.9 * (data - truth)[rim].norm()
    torch.testing.assert_close(result.history.error[-1], ddir.relative_error(result.image, truth))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"data": torch.ones(8, 8, dtype=torch.int16)}, TypeError, r"data.*torch\.int16"),
        ({"data": [[1.0] * 8] * 8}, TypeError, "data.*list"),
        ({"data": torch.ones(8)}, ValueError, r"data.*\(8,\)"),
        ({"data": torch.ones(0, 1, 8, 8)}, ValueError, r"\(0, 1, 8, 8\)"),
        ({"delta": -0.5}, ValueError, r"delta.*-0\.5"),
        ({"delta": [0.1, -0.5]}, ValueError, r"delta.*-0\.5"),
        ({"delta": torch.tensor([torch.nan, -0.5])}, ValueError, r"delta.*-0\.5"),
        ({"delta": math.nan}, ValueError, "delta.*nan"),
        ({"noise_std": math.inf}, ValueError, "noise_std.*inf"),
        ({"delta": torch.ones(3)}, ValueError, r"delta.*\(3,\).*\(2,\)"),
        ({"delta": 1, "noise_std": 1}, ValueError, "not both"),
        ({"weights": torch.ones(7, 8)}, ValueError, r"weights.*\(7, 8\).*\(2, 1, 8, 8\)"),
        ({"weights": -torch.ones(8, 8)}, ValueError, "weights.*-1"),
        ({"weights": torch.zeros(8, 8)}, ValueError, "weights.*zero"),
        ({"initial": torch.ones(7, 8)}, ValueError, r"7, 8\).*8, 8\).*initial"),
        ({"initial": torch.ones(3, 1, 8, 8)}, ValueError, r"initial.*\(3, 1, 8, 8\).*\(2,\)"),
        ({"truth": torch.ones(7, 8)}, ValueError, r"truth.*\(7, 8\).*8, 8\)"),
        ({"bounds": (1, 0)}, ValueError, r"bounds.*\(1, 0\)"),
        ({"bounds": (math.nan, None)}, ValueError, "bounds.*nan"),
        ({"bounds": 0}, ValueError, "bounds.* 0"),
        ({"iterations": -1}, ValueError, "iterations.*-1"),
        ({"max_iterations": 2.5}, ValueError, r"max_iterations.*2\.5"),
        ({"iterations": 1, "max_iterations": 2}, ValueError, "not both"),
        ({"method": "ddir"}, TypeError, "method.*'ddir'"),
        ({"method": ddir.DDIR}, TypeError, r"instance such as DDIR\(\)"),
        ({"method": ddir.DDIR(h=lambda k: 2), "delta": 0}, ValueError, r"h\(0\) = 2"),
        ({"denoiser": "tv"}, TypeError, "denoiser.*'tv'"),
        ({"denoiser": ddir.Median}, TypeError, r"such as Median\(\)"),
        ({"denoiser": lambda u: u[..., 1:], "delta": 0.1}, ValueError, r"denoiser.*8, 7\)"),
        ({"operator": torch.ones(3, 3)}, TypeError, r"Blur\(psf\)"),
        ({"operator": ddir.Fourier}, TypeError, "operator.*Fourier"),
        ({"operator": lambda u: u[..., ::2]}, ValueError, r"8, 4\).*initial="),
        ({"operator": lambda u: u.numpy()}, TypeError, "operator.*ndarray"),
        ({"operator": lambda u: u.detach(), "iterations": 1}, TypeError, "autograd"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        ddir.reconstruct(**{"operator": BLUR, "data": torch.rand(2, 1, 8, 8)} | arguments)


def test_no_bounds_at_all_are_allowed(measured):
    options = {"data": measured[0], "method": ddir.DDIR(), "iterations": 2}
    unbounded = ddir.reconstruct(BLUR, bounds=(None, None), **options)
    assert torch.equal(unbounded.image, ddir.reconstruct(BLUR, **options).image)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (ddir.DDIR, "gamma0", 0),
        (ddir.DDIR, "gamma1", math.inf),
        (ddir.DDIR, "nu0", -0.1),
        (ddir.DDIR, "nu1", math.nan),
        (ddir.DDIR, "tau", 0.5),
        (ddir.DDIR, "h", 0.5),
        (ddir.ExactDataDDIR, "gamma0", "big"),
        (ddir.PnP, "alpha", -1),
        (ddir.PnP, "step_size", 0),
        (ddir.PnP, "tolerance", -1),
        (ddir.PreconditionedDDIR, "sharpness", math.nan),
    ],
)
def test_invalid_constants_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        kind(**{name: value})
