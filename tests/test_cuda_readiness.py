"""What can be shown about CUDA without a GPU."""

import warnings
from dataclasses import fields, replace
from functools import partial
from unittest import mock

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._pytree import tree_leaves

import ddir_torch as ddir
from benchmarks.pretend_gpu import CUDA, counts_per_step, pretend_gpu
from ddir_torch.kernels import fusion
from ddir_torch.solver import loop

SIDE = 24
GAUSSIAN = ddir.Blur(ddir.gaussian_psf(1.5))
SHAKE = torch.eye(7) / 7
RADON = ddir.Radon(SIDE, range(0, 180, 15))
CHECKERED = torch.arange(SIDE)[:, None] % 3 != torch.arange(SIDE) % 2
OPERATORS = {
    "gaussian": GAUSSIAN,
    "open shake": ddir.Blur(SHAKE, "open"),
    "radon": RADON,
    "phase ct": ddir.SquaredMagnitude(RADON),
    "mri": ddir.Mask(CHECKERED) @ ddir.Fourier(),
    "super-resolution": ddir.Downsample(2) @ ddir.Blur(torch.ones(3, 3) / 9, "circular"),
    "callable": lambda images: torch.tanh(images + images.roll(1, -1)) / 2,
}
METHODS = {
    "ddir": {"method": ddir.DDIR()},
    "ddir tv": {"method": ddir.DDIR(), "denoiser": ddir.TotalVariation(iterations=2)},
    "ddir tnrd": {"method": ddir.DDIR(), "denoiser": ddir.TNRD.pretrained()},
    "exact": {"method": ddir.ExactDataDDIR()},
    "pnp": {"method": ddir.PnP(), "denoiser": ddir.TotalVariation(iterations=2)},
    "default": {"method": ddir.PreconditionedDDIR()},
}
PAIRS = [("gaussian", method) for method in METHODS]
PAIRS += [(name, method) for method in ("ddir", "default") for name in list(OPERATORS)[1:]]


def measure(operator, count=3, side=SIDE):
    scenes = GAUSSIAN((torch.rand(count, 1, side, side) > 0.5).float())
    return ddir.add_noise(operator(scenes), torch.logspace(-1.2, -2.2, count))


def assert_same(first, second, **tolerances):
    for field in fields(first):
        ours, theirs = getattr(first, field.name), getattr(second, field.name)
        if isinstance(ours, ddir.History):
            assert_same(ours, theirs, **tolerances)
        else:
            torch.testing.assert_close(ours, theirs, equal_nan=True, **tolerances)


def test_the_pretended_gpu_notices_what_a_real_one_would():
    with pretend_gpu() as counts:
        values = torch.ones(8).to(CUDA)
        assert (values[:2] * 2).device == CUDA
        with pytest.raises(RuntimeError, match="mixes"):
            values + torch.ones(8)
        values.sum().item(), values.tolist(), bool(values[0]), values[values > 0], values.cpu()
        values.new_tensor([1]), torch.tensor([1], device=CUDA)
    assert (counts.synchronisations, counts.uploads) == (5, 3)


@pytest.mark.parametrize(("operator", "method"), PAIRS)
def test_a_whole_run_mixes_no_devices_and_agrees_with_the_cpu(operator, method):
    data, _ = measure(OPERATORS[operator])
    options = METHODS[method] | {"max_iterations": 3, "history": True, "bounds": (0, None)}
    data = data.to(torch.promote_types(data.dtype, torch.float64))
    expected = ddir.reconstruct(OPERATORS[operator], data, **options)
    with pretend_gpu():
        result = ddir.reconstruct(OPERATORS[operator], data.to(CUDA), **options)
        assert {x.device for x in (result.image, result.status, result.history.mu)} == {CUDA}
    assert_same(result, expected, rtol=1e-4, atol=1e-4)


def test_arguments_on_the_host_follow_the_data():
    data, delta = measure(GAUSSIAN)
    blur = ddir.Blur(ddir.gaussian_psf(1.5).expand(3, 1, -1, -1))
    options = {"delta": delta, "weights": torch.rand(SIDE, SIDE), "initial": data, "truth": data}
    options |= {"method": ddir.DDIR(), "callback": lambda k, images: None, "max_iterations": 20}
    with pretend_gpu():
        result = ddir.reconstruct(blur, data.to(CUDA), **options)
        assert ddir.ssim(result.image, data.to(CUDA)).device == CUDA
        assert ddir.add_noise(result.image, [0.1], generator=torch.Generator())[0].device == CUDA
    assert_same(result, ddir.reconstruct(blur, data, **options))


def handed_to_the_loop(operator, method, count):
    """The problem, first images and selection that `reconstruct` sets up."""
    (data, delta), runs, run = measure(OPERATORS[operator], count), [], loop.Loop.run
    with mock.patch.object(loop.Loop, "run", lambda *parts: runs.append(parts[1:]) or run(*parts)):
        ddir.reconstruct(OPERATORS[operator], data, delta=delta, iterations=0, **METHODS[method])
    return runs[0]


@pytest.mark.parametrize(("operator", "method"), [*PAIRS[: len(METHODS)], ("phase ct", "ddir")])
def test_the_step_runs_on_fake_cuda_tensors(operator, method, monkeypatch):
    """Fake tensors hold no values, so a step that read one, or mixed devices, would raise."""
    solver = METHODS[method]["method"]
    problem, images, everything = handed_to_the_loop(operator, method, 3)
    # These two are read from the PSF's values before the first step.
    structure = GAUSSIAN._structure()
    diagonal = GAUSSIAN._bind(images, everything)._diagonal(images)
    monkeypatch.setattr(ddir.Blur, "_structure", lambda _: structure)

    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        moved = {k: v.to(CUDA) for k, v in vars(problem).items() if isinstance(v, torch.Tensor)}
        response, gain = diagonal.response.to(CUDA), diagonal.gain.to(CUDA)
        moved["diagonal"] = replace(diagonal, response=response, gain=gain)
        moved["transformed_data"] = diagonal.transform(moved["data"])
        images, everything = images.to(CUDA), replace(everything, index=everything.index.to(CUDA))
        problem = replace(problem, operator=problem.operator._bind(images, everything), **moved)
        state = solver._start(problem, images)
        after = solver._step(problem, state, torch.ones((), device=CUDA))
        assert solver._verdict(problem, after).device == CUDA
    for old, new in zip(tree_leaves(state), tree_leaves(after), strict=True):
        assert (new.shape, new.dtype, new.device) == (old.shape, old.dtype, CUDA)


@pytest.mark.parametrize(("operator", "method"), PAIRS)
def test_between_polls_nothing_passes_between_host_and_device(operator, method, monkeypatch):
    data, delta = measure(OPERATORS[operator], 2)
    monkeypatch.setattr(loop, "poll_interval", lambda *_: 100)

    def run(iterations):
        options = METHODS[method] | {"delta": delta, "iterations": iterations, "history": True}
        ddir.reconstruct(OPERATORS[operator], data.to(CUDA), **options)

    counts = counts_per_step(run, 1)
    assert (counts.synchronisations, counts.uploads) == (0, 0)


@pytest.mark.parametrize(("method", "interval"), [("ddir", 16), ("exact", 16), ("default", 4)])
def test_the_host_polls_only_now_and_then(method, interval):
    data, delta = measure(GAUSSIAN, 2)

    def run(iterations):
        clean = GAUSSIAN(data).to(CUDA)  # which takes many steps
        options = METHODS[method] | {"delta": delta / 100, "max_iterations": iterations}
        assert ddir.reconstruct(GAUSSIAN, clean, **options).iterations.min() == iterations

    assert counts_per_step(run, interval).synchronisations == 1 / interval


# Ceilings, a tenth above what each step takes unfused. Lower them when a step gets leaner.
@pytest.mark.parametrize(
    ("method", "launches", "images_moved"),
    [
        ("ddir", 109, 136),
        ("ddir tv", 129, 215),
        ("ddir tnrd", 135, 1225),
        ("exact", 113, 136),
        ("pnp", 119, 212),
        ("default", 357, 5900),
    ],
)
def test_launches_and_bytes_of_a_step_do_not_creep_up(method, launches, images_moved):
    counts = []
    for count in (2, 5):
        data, delta = measure(GAUSSIAN, count, side=64)

        def run(iterations, data=data, delta=delta):
            options = METHODS[method] | {"delta": delta, "iterations": iterations}
            ddir.reconstruct(GAUSSIAN, data.to(CUDA), **options)

        counts.append(counts_per_step(run, 2))
    assert counts[1].launches == counts[0].launches, "the batch must be vectorised"
    measured = counts[1].launches, counts[1].bytes / data.nbytes
    assert 0 < measured[0] <= launches, measured
    assert 0 < measured[1] <= images_moved, measured


@pytest.mark.parametrize("interval", [3, 16])
@pytest.mark.parametrize("method", ["ddir", "exact", "pnp", "default"])
def test_results_do_not_depend_on_the_polling_interval(method, interval, monkeypatch):
    data, delta = measure(GAUSSIAN, 6)
    data[1], data[2] = 0, torch.nan
    options = METHODS[method] | {"delta": delta, "truth": data + 1, "max_iterations": 37}
    if method == "pnp":
        options["method"] = ddir.PnP(tolerance=1e-4)
    runs = []
    for steps in (1, interval):
        monkeypatch.setattr(loop, "poll_interval", lambda *_, steps=steps: steps)
        seen = {}
        runs.append((ddir.reconstruct(GAUSSIAN, data, callback=seen.__setitem__, **options), seen))
    assert len(runs[0][0].iterations.unique()) > 1
    assert_same(runs[0][0], runs[1][0], rtol=0, atol=0)
    torch.testing.assert_close(runs[0][1], runs[1][1], rtol=0, atol=0, equal_nan=True)


@pytest.fixture
def switches():
    """TF32, switched on for convolutions and matrix products."""
    both = [torch.backends.cudnn.conv, torch.backends.cuda.matmul]
    before = [switch.fp32_precision for switch in both]
    for switch in both:
        switch.fp32_precision = "tf32"
    yield both
    for switch, value in zip(both, before, strict=True):
        switch.fp32_precision = value


def test_tf32_is_off_during_a_run_and_restored_even_after_an_error(switches):
    seen = set()

    def operator(images):
        seen.update(switch.fp32_precision for switch in switches)
        return images

    with pretend_gpu():
        data = torch.rand(SIDE, SIDE, device=CUDA)
        ddir.reconstruct(operator, data, method=ddir.DDIR(), iterations=2)
        with pytest.raises(ValueError, match="denoiser"):
            ddir.reconstruct(operator, data, method=ddir.DDIR(), iterations=2, denoiser=torch.sum)
    assert seen == {"ieee"}
    assert [switch.fp32_precision for switch in switches] == ["tf32", "tf32"]


def test_the_stopping_index_is_that_of_float64_with_tf32_allowed(device, switches):
    data, delta = measure(GAUSSIAN)
    expected = ddir.reconstruct(GAUSSIAN, data.double(), delta=delta, method=ddir.DDIR())
    result = ddir.reconstruct(GAUSSIAN, data.to(device), delta=delta, method=ddir.DDIR())
    assert result.iterations.tolist() == expected.iterations.tolist()


@pytest.mark.parametrize(
    ("operator", "method"),
    [("gaussian", m) for m in ("ddir", "exact", "pnp")]
    + [("open shake", "ddir"), ("phase ct", "ddir"), ("gaussian", "default")],
)
def test_the_step_is_one_graph_that_serves_every_batch_size(operator, method, monkeypatch):
    whole, images, everything = handed_to_the_loop(operator, method, 7)
    solver, graphs, h = METHODS[method]["method"], [], torch.ones(())

    def backend(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, fullgraph=True, backend=backend))
    step = fusion.fused.__wrapped__(type(solver)._step)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("error", "ddir-torch runs slower")
        problem = whole.select(images, everything, to_invert=solver._preconditioned)
        state = solver._step(problem, solver._start(problem, images), h)
        for count in (7, 5, 3, 2):
            selection = replace(everything, index=torch.arange(count))
            state = state.select(selection.index) if count < 7 else state
            problem = whole.select(state.image, selection, to_invert=solver._preconditioned)
            for _ in range(2):
                expected, state = solver._step(problem, state, h), step(solver, problem, state, h)
                torch.testing.assert_close(state.image, expected.image, rtol=1e-3, atol=1e-3)
            assert len(graphs) == 1


def test_only_a_long_job_on_a_gpu_waits_for_the_compiler(monkeypatch):
    (data, delta), fused = measure(GAUSSIAN), []
    monkeypatch.setattr(fusion, "fused", lambda step: fused.append(step) or step)
    options = {"delta": delta, "method": ddir.DDIR(), "iterations": 5}
    with pretend_gpu():
        ddir.reconstruct(GAUSSIAN, data.to(CUDA), **options)
        monkeypatch.setattr(fusion, "WORK_BEFORE_COMPILING", 4 * data.numel())
        ddir.reconstruct(GAUSSIAN, data, **options)
        assert not fused
        ddir.reconstruct(GAUSSIAN, data.to(CUDA), **options)
    assert len(fused) == 2


def test_where_compiling_fails_the_step_runs_as_it_is_and_says_so_once(monkeypatch):
    def no_triton(*_):
        raise RuntimeError("there is no Triton")

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=no_triton))
    double = fusion.fused(lambda x: 2 * x)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [double(torch.ones(2)).tolist() for _ in range(2)] == [[2, 2], [2, 2]]
    assert sum("runs slower" in str(warning.message) for warning in caught) == 1
