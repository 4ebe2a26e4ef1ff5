"""What can be shown about CUDA without a GPU."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import fields
from unittest import mock

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn import functional

import ddir_torch as ddir
from benchmarks.default_paths import PATHS
from benchmarks.pretend_gpu import CUDA, counts_per_step, pretend_gpu, tensors_in
from benchmarks.speed.gpu_counts import PUBLISHED, SCANNERS, count, count_projections
from ddir_torch.batch import Deblurring, Tomography, reconstruct_files
from ddir_torch.batch.memory import BYTES_PER_VALUE
from ddir_torch.kernels import precision, ranks
from ddir_torch.operators import least_squares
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
        elif field.name == "fidelity":
            assert ours.summary == theirs.summary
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


@pytest.mark.parametrize(
    ("words", "operation"),
    [
        ("float64", lambda x: x.double()),
        ("float64", lambda x: torch.zeros(2, dtype=torch.float64).to(x.device)),
        ("median raises", lambda x: x.median(0)),
        ("any order", lambda x: x.index_add(0, (x > 2).long(), x)),
        ("any order", lambda x: x.scatter_add(0, (x > 2).long(), x)),
    ],
)
def test_the_pretended_gpu_notices_hazards(words, operation, monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with pretend_gpu() as counts:
        operation(torch.rand(8))
        assert not counts.hazards
        operation(torch.rand(8, device=CUDA))
    assert [words in hazard for hazard in counts.hazards] == [True]


def test_a_pretended_default_device_refuses_the_hosts_generator():
    with pretend_gpu(is_default=True):
        assert torch.ones(1).device == CUDA
        assert torch.rand(1, generator=torch.Generator(), device="cpu").is_cpu
        with pytest.raises(RuntimeError, match="generator"):
            torch.rand(1, generator=torch.Generator())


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


@pytest.mark.parametrize("work", ["batches", "tiles", "ct"])
def test_files_pass_through_the_gpu_with_their_copies_in_the_background(work, tmp_path):
    operator, side = (RADON, SIDE) if work == "ct" else (GAUSSIAN, 260 if work == "tiles" else 32)
    pages = measure(operator, 1 if work == "tiles" else 3, side)[0][:, 0]
    np.save(tmp_path / "in.npy", pages.numpy())
    task = Tomography(angles="0:180", center=17) if work == "ct" else Deblurring(sigma=1.5)
    most = {"batches": 2 * 44**2, "tiles": 180**2, "ct": 10**6}[work]

    def run(device):
        options = {"device": device, "memory_gb": most * BYTES_PER_VALUE / 1e9, "max_iterations": 1}
        output = tmp_path / f"{device}.npy"
        report = reconstruct_files(tmp_path / "in.npy", output, task, **options)
        assert report.records[0]["error"] is None
        return np.load(output), report.records[0]["tiles"]

    expected, tiles = run("cpu")
    with pretend_gpu() as counts:
        found, _ = run("cuda")
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert (tiles > 1) == (work == "tiles")
    assert counts.background_copies >= (1 if work == "ct" else 2) * len(pages) * tiles


@pytest.mark.parametrize("room", [0, 1, 2])
def test_a_batch_that_does_not_fit_the_memory_is_split(room):
    (data, delta), sizes = measure(GAUSSIAN, 5), []

    def denoiser(images):
        if len(images) > room:
            raise torch.OutOfMemoryError
        sizes.append(len(images))
        return ddir.Median()(images)

    options = {"delta": delta, "method": ddir.DDIR(), "max_iterations": 20, "history": True}
    with pretend_gpu(), nullcontext() if room else pytest.raises(torch.OutOfMemoryError):
        result = ddir.reconstruct(GAUSSIAN, data.to(CUDA), denoiser=denoiser, **options)
    if room:
        assert max(sizes) == room
        room = len(data)
        assert_same(result, ddir.reconstruct(GAUSSIAN, data, denoiser=denoiser, **options))


def handed_to_the_loop(operator, method, count):
    """The problem, first images and selection that `reconstruct` sets up."""
    (data, delta), runs, run = measure(OPERATORS[operator], count), [], loop.Loop.run
    with mock.patch.object(loop.Loop, "run", lambda *parts: runs.append(parts[1:4]) or run(*parts)):
        ddir.reconstruct(OPERATORS[operator], data, delta=delta, iterations=0, **METHODS[method])
    return runs[0]


@pytest.mark.parametrize(
    ("operator", "method"),
    [*PAIRS[: len(METHODS)], ("phase ct", "ddir"), ("mri", "ddir")],
)
def test_a_step_has_static_shapes_and_reads_no_value(operator, method, monkeypatch):
    """So a CUDA graph can hold it. The operations of one step, replayed, give the next."""
    solver = METHODS[method]["method"]
    whole, images, everything = handed_to_the_loop(operator, method, 3)
    with torch.no_grad():
        problem = whole.select(images, everything)
        first = solver.step(problem, solver.init(problem, images), 0)
        monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
        graph = make_fx(lambda state: solver.step(problem, state, 1))(
            first.select(everything.index)
        )
        second = graph(first)
        torch.testing.assert_close(graph(second), solver.step(problem, second, 1))
    shapes = [[(x.shape, x.dtype) for x in tensors_in(state)] for state in (first, second)]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize(("operator", "method"), PAIRS)
def test_between_polls_the_host_only_asks_whether_a_search_has_ended(operator, method, monkeypatch):
    data, delta = measure(OPERATORS[operator], 2)
    monkeypatch.setattr(loop, "poll_interval", lambda *_: 100)

    def run(iterations):
        options = METHODS[method] | {"delta": delta, "iterations": iterations, "history": True}
        ddir.reconstruct(OPERATORS[operator], data.to(CUDA), **options)

    counts = counts_per_step(run, 1)
    searches = method == "default" and operator != "gaussian"
    asking = [name.split(":")[1] for name in counts.waits_by_function]
    assert asking == ["conjugate_gradients"] * searches
    assert counts.uploads == 0


@pytest.mark.parametrize(("method", "interval"), [("ddir", 16), ("exact", 16), ("default", 2)])
def test_the_host_polls_only_now_and_then(method, interval):
    data, delta = measure(GAUSSIAN, 2)

    def run(iterations):
        clean = GAUSSIAN(data).to(CUDA)  # which takes many steps
        options = METHODS[method] | {"delta": delta / 100, "max_iterations": iterations}
        assert ddir.reconstruct(GAUSSIAN, clean, **options).iterations.min() == iterations

    assert counts_per_step(run, interval).synchronisations == 1 / interval


@pytest.mark.parametrize(
    ("name", "launches", "traffic"),
    [
        ("DDIR, median", 12, 70),
        ("DDIR, TV with 5 inner iterations", 17, 200),
        ("blur, circular", 40, 600),
        ("blur, open", 150, 2500),
        ("streak, open", 150, 2500),
    ],
)
def test_launches_and_traffic_of_a_step_stay_within_their_limits(name, launches, traffic):
    work, options = PATHS.get(name, PATHS["blur, circular"])(1, 64), PUBLISHED.get(name, {})
    copies = work._replace(data=work.data.repeat(3, 1, 1, 1))
    one, three = (count(each, **options).step for each in (work, copies))
    assert one.launches == three.launches, "the batch must be vectorised"
    assert 0 < three.launches <= launches
    assert 0 < three.bytes <= traffic


@pytest.mark.parametrize("keepdim", [False, True])
@pytest.mark.parametrize("length", [1, 4, 7])
def test_ranks_are_torchs_also_where_its_own_would_raise(length, keepdim, monkeypatch):
    values = torch.randn(5, length, 3).round()
    values[0], values[1, 0], values[2, -2:] = torch.nan, torch.nan, torch.nan
    calls = {"median": (1,), "nanmedian": (-2,), "kthvalue": ((length + 1) // 2, 1)}
    expected = [getattr(values, name)(*given, keepdim).values for name, given in calls.items()]
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    with pretend_gpu() as counts:
        found = [getattr(ranks, n)(values.to(CUDA), *given, keepdim) for n, given in calls.items()]
    assert not counts.hazards
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


CONE_COPIES = pytest.mark.xfail(strict=True, reason="its adjoint moves 2.5 times its bytes")


@pytest.mark.parametrize("beam", ["parallel", "fan", pytest.param("cone", marks=CONE_COPIES)])
def test_a_projection_takes_three_launches_at_most_and_no_large_temporary(beam):
    for counts in count_projections(SCANNERS[beam]):
        assert 0 < counts.launches <= 3
        assert 1 <= counts.bytes <= 2  # every temporary is among them
        assert counts.synchronisations == 0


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


def test_a_search_takes_the_same_steps_on_every_device(monkeypatch):
    blur, steps, line_search = OPERATORS["open shake"], [], least_squares._line_search
    data, delta = (x.double() for x in measure(blur, 2))
    options = {"delta": delta, "iterations": 4, "denoiser": ddir.Median()}
    monkeypatch.setattr(
        least_squares, "_line_search", lambda *x: steps.append(1) or line_search(*x)
    )
    expected, on_cpu = ddir.reconstruct(blur, data, **options), len(steps)
    with pretend_gpu():
        result = ddir.reconstruct(blur, data.to(CUDA), **options)
    assert len(steps) == 2 * on_cpu > 0
    assert_same(result, expected, rtol=0, atol=1e-9)


BACKENDS = torch.backends
SWITCHES = BACKENDS.cudnn.conv, BACKENDS.cudnn.rnn, BACKENDS.cuda.matmul, BACKENDS.mkldnn.matmul


def read_switches():
    values = [switch.fp32_precision for switch in SWITCHES]
    for older in (lambda: BACKENDS.cudnn.allow_tf32, torch.get_float32_matmul_precision):
        try:
            values.append(older())
        except RuntimeError:
            values.append("mixed")
    return values


@pytest.fixture(params=["older", "newer", "mixed"])
def tf32(request):
    """Switched on through one of torch's interfaces, or so that they disagree."""
    if request.param == "older":
        torch.set_float32_matmul_precision("medium")
    else:
        BACKENDS.cuda.matmul.fp32_precision = "tf32"
        BACKENDS.cudnn.rnn.fp32_precision = "ieee" if request.param == "mixed" else "tf32"
    yield
    torch.set_float32_matmul_precision("highest")
    BACKENDS.cudnn.allow_tf32 = True


@pytest.mark.usefixtures("tf32")
def test_tf32_is_off_during_a_run_and_restored_even_after_an_error():
    before, seen = read_switches(), []

    def denoiser(images):
        seen.append(read_switches())
        with BACKENDS.cudnn.flags(enabled=True, benchmark=True):
            return images / 2

    with pretend_gpu():
        data, options = torch.rand(SIDE, SIDE, device=CUDA), {"method": ddir.DDIR(), "delta": 0}
        ddir.reconstruct(GAUSSIAN, data, iterations=2, denoiser=denoiser, **options)
        with pytest.raises(ValueError, match="denoiser"):
            ddir.reconstruct(GAUSSIAN, data, iterations=2, denoiser=torch.sum, **options)
    assert len(seen) == 2
    for values in seen:
        assert set(values[:4]) <= {"ieee", "none"}
        assert values[4:] == [False, "highest"]
    assert read_switches() == before


def test_of_two_overlapping_runs_the_last_restores_the_switches():
    before, runs = read_switches(), [precision.full_precision(CUDA) for _ in range(2)]
    with ThreadPoolExecutor(1) as other:
        runs[0].__enter__()
        other.submit(runs[1].__enter__).result()
        runs[0].__exit__(None, None, None)
        assert not BACKENDS.cudnn.allow_tf32
        other.submit(runs[1].__exit__, None, None, None).result()
    assert read_switches() == before


def test_a_small_residual_is_seen_although_tf32_is_allowed(monkeypatch):
    taps = ddir.gaussian_psf(1.0, 2)[None, None]

    def blur(images):
        return functional.conv2d(images, taps.to(images), padding=2)

    truth = torch.rand(1, 1, SIDE, SIDE)
    data, delta = ddir.add_noise(blur(truth), 1e-5)

    def steps():
        with pretend_gpu():
            options = {"delta": delta, "initial": truth, "max_iterations": 2}
            result = ddir.reconstruct(blur, data.to(CUDA), method=ddir.DDIR(), **options)
        return result.iterations.item()

    assert steps() == 0  # the truth explains the data
    monkeypatch.setattr(precision, "_WITHOUT_TF32", nullcontext())
    assert steps() == 2  # so the pretended GPU does round


@pytest.mark.parametrize(
    ("operator", "method"),
    [("gaussian", "ddir"), ("gaussian", "ddir tv"), ("phase ct", "ddir"), ("gaussian", "default")],
)
def test_torch_compile_makes_one_graph_of_a_step_with_our_kernels_in_it(operator, method):
    whole, images, everything = handed_to_the_loop(operator, method, 3)
    solver, graphs = METHODS[method]["method"], []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    step = torch.compile(type(solver).step, fullgraph=True, backend=backend)
    with torch.no_grad():
        problem = whole.select(images, everything)
        state = solver.init(problem, images)
        torch.testing.assert_close(step(solver, problem, state, 0), solver.step(problem, state, 0))
    assert "torch.ops.ddir." in graphs[0].code
