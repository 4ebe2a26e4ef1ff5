"""The registration of the jobs, the choice of their kernels, formulas, and `ddir doctor`."""

import itertools
import warnings

import pytest
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.pretend_gpu import map_tensors
from ddir_torch import cli
from ddir_torch.doctor import all_jobs
from ddir_torch.kernels import dispatch
from ddir_torch.kernels.elementwise import Counts, Flags, Samples, Scalars, Sums, elementwise
from ddir_torch.kernels.vectors import ratio, root

CPU, JOBS, NUMBERS = torch.device("cpu"), all_jobs(), itertools.count()


@pytest.fixture(autouse=True)
def _own_jobs(monkeypatch):
    """What a test registers stays out of the package's list."""
    monkeypatch.setattr(dispatch, "JOBS", {})
    monkeypatch.setattr(dispatch, "_warned", set())


@pytest.mark.parametrize("name", JOBS)
def test_the_registration_passes_opcheck(name):
    arguments = JOBS[name].example_on(CPU, torch.float32)
    arguments = (arguments[0].clone().requires_grad_(), *arguments[1:])
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    if name in ("tnrd_stage", "tv_prox", "separable_correlation", "difference"):  # seconds each
        checks.append("test_aot_dispatch_static")
    torch.library.opcheck(JOBS[name].op, arguments, test_utils=checks)


@pytest.mark.parametrize("name", JOBS)
def test_a_reference_gives_the_same_under_a_dispatch_mode(name):
    arguments = JOBS[name].example_on(CPU, torch.float32)
    with dispatch.using("torch"):
        expected = JOBS[name].op(*arguments)
        with FlopCounterMode(display=False):
            found = JOBS[name].op(*arguments)
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.parametrize("name", JOBS)
def test_a_job_traces_on_fake_cuda_tensors(name):
    arguments = JOBS[name].example_on(CPU, torch.float32)
    expected = dispatch.as_tuple(JOBS[name](*arguments))
    with FakeTensorMode():
        fakes = map_tensors(lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda"), arguments)
        found = dispatch.as_tuple(JOBS[name](*fakes))
    assert [(x.shape, x.dtype, True) for x in expected] == [
        (x.shape, x.dtype, x.is_cuda) for x in found
    ]


def doubling(kernel):
    def reference(x: Tensor) -> Tensor:
        return 2 * x

    options = {"fake": torch.empty_like, "example": lambda random: (random(3),)}
    return dispatch.Job(f"doubling{next(NUMBERS)}", reference, cpu=kernel, **options)


def fails_on_four(x):
    if len(x) == 4:
        raise RuntimeError("ptxas gave up")
    return x + x


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (lambda x: 2.001 * x, "differs from the reference"),
        (lambda x: x * torch.nan, "differs from the reference"),
        (lambda x: x.missing, "no attribute"),
        (fails_on_four, "ptxas gave up"),
    ],
)
def test_a_wrong_or_broken_kernel_warns_once_and_the_reference_takes_over(kernel, words):
    job = doubling(kernel)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert [job(torch.ones(4)).tolist() for _ in range(2)] == [[2] * 4] * 2
    assert len(caught) == 1
    assert all(part in str(caught[0].message) for part in (words, job.name, "ddir doctor"))


@pytest.mark.parametrize("failing_call", [1, 2], ids=["in the check", "later"])
def test_a_passing_error_does_not_retire_a_kernel(failing_call):
    sizes = []

    def kernel(x):
        sizes.append(len(x))
        if len(sizes) == failing_call:
            raise OSError("stale file handle")
        return x + x

    job = doubling(kernel)
    with pytest.warns(RuntimeWarning, match="stale file handle"):
        assert [job(torch.ones(4)).tolist() for _ in range(5)] == [[2] * 4] * 5
    assert len(sizes) == 6


def test_a_lasting_error_retires_a_kernel_only_for_such_arguments():
    sizes = []
    job = doubling(lambda x: sizes.append(len(x)) or fails_on_four(x))
    with pytest.warns(RuntimeWarning, match="ptxas gave up"):
        assert {job(torch.ones(size))[0].item() for size in (4, 5) * 9} == {2}
    assert (sizes.count(4), sizes.count(5)) == (3, 9)


def test_running_out_of_memory_is_not_the_kernels_fault():
    def hungry(x):
        if len(x) == 4:
            raise torch.OutOfMemoryError
        return x + x

    job = doubling(hungry)
    with pytest.raises(torch.OutOfMemoryError):
        job(torch.ones(4))
    assert job.choice(CPU, torch.float32).kernel is hungry


def test_the_variable_chooses_the_kernels(monkeypatch):
    sizes = []
    job = doubling(lambda x: sizes.append(len(x)) or x + x)
    monkeypatch.setenv("DDIR_KERNELS", "torch")
    job(torch.ones(4))
    monkeypatch.setenv("DDIR_KERNELS", "auto")
    job(torch.ones(5)), job(torch.ones(6))
    assert sizes == [3, 5, 6]  # the check runs once
    monkeypatch.setenv("DDIR_KERNELS", "cuda")
    with pytest.raises(ValueError, match="auto, torch, triton"):
        job(torch.ones(4))


def test_the_doctor_names_each_kernel_and_fails_with_one(capsys):
    good = doubling(lambda x: x + x)
    assert cli.main(["doctor", "--device", "cpu"]) == 0
    bad = doubling(lambda x: 3 * x)
    assert cli.main(["doctor", "--device", "cpu"]) == 1
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    assert "cpu" in lines["device:"]
    assert all(word in lines[good.name] for word in ("C++", "agrees"))
    assert all(word in lines[bad.name] for word in ("torch", "FAILED", "differs", "5e-01"))
    assert cli.main(["doctor", "--device", "cuda:99"]) == 2
    assert "cuda:99" in capsys.readouterr().err


def everything(
    x: Samples, y: Samples, a: Scalars, flag: Flags, count: Counts, number: float
) -> tuple[Samples, Sums, Sums, Scalars, Flags, Counts]:
    mixed = torch.where(
        (x > y) & ~flag | (x <= -1), root(x.abs()), 1 - x.clamp(min=-a).clamp(max=number)
    )
    mixed = torch.lerp(mixed, torch.maximum(x, y) ** 3, 0.1) + (y >= 0.5) / (2 + y).rsqrt()
    scalar = ratio((a + 1).log(), a - a * flag, 0.7) + 2**-a + (a + 2) ** 0.3
    return mixed, 1 + y, mixed.square(), scalar, (a < torch.inf) & (a != 0), count + flag


@pytest.fixture(scope="module")
def formula():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch, "JOBS", {})
        return elementwise(everything)


@pytest.mark.parametrize("other", [(4, 3, 701), (1, 3, 701), (4, 1, 1)])
@pytest.mark.parametrize("backend", ["auto", "triton"])
@pytest.mark.filterwarnings("error:ddir-torch runs slower")
def test_a_formulas_kernels_do_what_torch_does(formula, backend, other, request):
    device = request.getfixturevalue("triton_device") if backend == "triton" else CPU
    x, y = torch.randn(4, 3, 701, dtype=torch.float64), torch.rand(other, dtype=torch.float64)
    x[1, 2, 700] = torch.nan
    a, flag = x.new_tensor([0.3, 0, 0.9, torch.nan]), torch.tensor([False, True, True, False])
    arguments = x, y, a, flag, torch.tensor(7)
    columns = (part.view(-1, 1, 1) for part in arguments[2:])
    mixed, ones, squares, *scalars = everything(x, y, *columns, 0.1)
    sums = (part.expand_as(x).sum((1, 2)) for part in (ones, squares))
    expected = mixed, *sums, *(part.flatten() for part in scalars)
    with dispatch.using(backend):
        found = formula(*(part.to(device) for part in arguments), 0.1)
        assert formula.has_kernel_for(found[0])
    options = {"equal_nan": True, "check_device": False, "rtol": 1e-13, "atol": 1e-13}
    torch.testing.assert_close(found, expected, **options)


def test_a_formula_broadcasts_its_samples():
    @elementwise
    def scaled_where_known(x: Samples, factor: Samples) -> Samples:
        return (x * factor).where(x.isfinite(), torch.nan).masked_fill(factor.isnan(), 2)

    for shape in (), (2, 1, 1), (1, 3, 1), (2, 3, 1), (3, 1), (2, 1, 9):
        x, factor = torch.rand(2, 3, 9), torch.rand(shape)
        x[0, 1, 2], factor.view(-1)[1:2] = torch.inf, torch.nan
        found = scaled_where_known.kernel("cpp")(x, factor)
        torch.testing.assert_close(found, scaled_where_known.reference(x, factor), equal_nan=True)


def test_a_formula_may_not_branch_on_a_value():
    @elementwise
    def branching(x: Scalars) -> Scalars:
        return -x if x.sqrt() else x + 1

    with pytest.raises(TypeError, match="branch"):
        branching.kernel("cpp")(torch.ones(1))
