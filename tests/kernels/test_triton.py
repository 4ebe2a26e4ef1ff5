"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from scipy import ndimage

import ddir_torch as ddir
from ddir_torch.doctor import all_jobs
from ddir_torch.kernels import (
    colour,
    diffusion,
    dispatch,
    median,
    padding,
    total_variation,
    vectors,
)
from ddir_torch.kernels.correlation import MODES, Correlation
from ddir_torch.kernels.laplacian import laplacian

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("error:ddir-torch runs slower")

from benchmarks.pretend_gpu import map_tensors  # noqa: E402
from ddir_torch.kernels import launch  # noqa: E402

JOBS = {name: job for name, job in all_jobs().items() if job.kernel("triton")}


@pytest.fixture
def compare(triton_device, monkeypatch):
    """Checks that Triton ran, and that the reference on the CPU agrees."""
    launches, start = [], launch._start
    monkeypatch.setattr(launch, "_start", lambda *arguments: launches.append(start(*arguments)))

    def check(function, *arguments, slack=50):
        with dispatch.using("torch"):
            expected = dispatch.as_tuple(function(*arguments))
        launches.clear()
        with dispatch.using("triton"):
            found = function(*map_tensors(lambda x: x.to(triton_device), arguments))
        assert launches
        for ours, right in zip(dispatch.as_tuple(found), expected, strict=True):
            tolerance = slack * torch.finfo(right.dtype).eps * max(right.abs().max().item(), 1)
            torch.testing.assert_close(ours.cpu(), right, rtol=0, atol=tolerance)

    return check


@pytest.mark.parametrize("name", JOBS)
def test_every_kernel_passes_its_own_check(name, triton_device):
    with dispatch.using("triton"):
        assert JOBS[name].choice(triton_device, torch.float32).reason.startswith("it agrees")


def test_every_kernel_builds_for_three_gpus_and_none_spills():
    run = subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu_builds", "--json"],
        env=os.environ | {"TRITON_INTERPRET": "0"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.stdout, run.stderr
    builds = json.loads(run.stdout)
    assert [build for build in builds if build["spilled"] or not build["registers"]] == []
    assert {build["target"] for build in builds} == {"sm_80", "sm_90", "gfx942"}
    assert {build["job"] for build in builds} == set(JOBS)
    assert run.returncode == 0
    found = {build["kernel"]: build for build in builds if build["target"] == "sm_90"}
    assert found["difference"]["vector_loads"] == 2
    # One loop serves the tiles at the top and the bottom, and works out the boundary.
    costs = sorted(size / taps for size, taps in found["_separable"]["loops"])
    assert max(costs[:-1]) <= 10


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 9, 2), (1, 2, 65)])
def test_median_equals_scipys(shape, triton_device):
    planes = torch.randn(shape)
    found = JOBS["median"].kernel("triton")(planes.to(triton_device), 3)
    assert found.tolist() == ndimage.median_filter(planes, (1, 3, 3)).tolist()


@pytest.mark.parametrize(
    ("kernels", "size"), [("torch", 3), ("torch", 4), ("auto", 3), ("triton", 3)]
)
def test_nan_reaches_every_window_that_holds_it(kernels, size, triton_device):
    planes = torch.randn(2, 13, 40)
    planes[0, 0, 0] = planes[0, 6, 16] = planes[1, 12, 39] = planes[1, 5, 23] = torch.nan
    planes[0, 9, 5], planes[0, 9, 6] = torch.inf, -torch.inf
    expected = torch.tensor(ndimage.median_filter(planes.nan_to_num(), (1, size, size)))
    expected[ndimage.maximum_filter(planes.isnan(), (1, size, size))] = torch.nan
    with dispatch.using(kernels):
        found = median.median(planes.to(triton_device if kernels == "triton" else "cpu"), size)
    torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 3, 9, 65)])
def test_laplacian(compare, shape):
    compare(laplacian, *torch.rand(3, *shape))
    compare(laplacian, torch.rand(shape), None, None)


@pytest.mark.parametrize("mode", MODES[1:])
@pytest.mark.parametrize("margins", [(2, 1, 0, 3), (1, 1, 2, 0, 3, 1)])
def test_padding_and_folding(compare, margins, mode):
    compare(padding.pad, torch.rand(1, 2, 3, 66), margins, mode)
    compare(padding.pad, torch.rand(1, 1, 1, 2), margins, mode)
    if mode != "replicate":
        compare(padding.fold, padding.pad(torch.rand(1, 2, 3, 66), margins, mode), margins, mode)


@pytest.mark.parametrize("offset", [0, 1])
def test_a_formula_takes_samples_at_any_address(compare, offset):
    def shifted(a, b):
        return vectors.difference(a[offset : offset + 4104].view(2, -1), b)

    compare(shifted, torch.rand(4105), torch.rand(2, 2052))


@pytest.mark.parametrize("mode", MODES[:4])
@pytest.mark.parametrize("shape", [(2, 2, 3, 1), (1, 1, 17, 261)])
def test_correlation(compare, shape, mode):
    """The taps differ from image to image, and reach past the narrow images more than once."""
    images, data = torch.rand(2, *shape)
    down, across = torch.rand(shape[0], 1, 2), torch.rand(1, shape[1], 6)
    sparse = down[..., None] * across[..., None, :] * (torch.rand(2, 6) > 0.5)

    def correlate(images, data, *taps):
        return Correlation(taps, (1, 0, 2, 3), mode).residual(images, data)

    compare(correlate, images, data, down, across)
    compare(correlate, images, data, sparse)


@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (1, 3, 10, 66), (2, 3, 3, 2)])
def test_colours(compare, shape):
    def there_and_back(images, sigma):
        bright, small = colour.split_colours(images)
        return colour.join_colours(images, small, bright.sin(), small.cos(), sigma, 0.01, 0.7)

    compare(there_and_back, torch.rand(shape), torch.rand(shape[0]) + 0.1)


def test_a_wide_separable_blur_changes_the_images_size(compare):
    taps = torch.rand(1, 1, 3), torch.rand(1, 1, 71) / 9
    compare(lambda x, *taps: Correlation(taps, (2, 2, 70, 70))(x), torch.rand(1, 1, 2, 120), *taps)


@pytest.mark.parametrize(("shape", "iterations"), [((1, 1, 1), 1), ((2, 3, 5), 4)])
def test_total_variation_from_a_cold_start(compare, shape, iterations):
    inputs = torch.rand(shape), torch.tensor([0.2, 0])[: shape[0]]
    compare(lambda *inputs: total_variation.prox(*inputs, iterations)[0], *inputs)


@pytest.mark.parametrize(
    ("shape", "count", "size", "knots"),
    [((1, 33, 2), 24, 5, 32), ((2, 1, 3), 8, 3, 101), ((1, 2, 29), 48, 7, 9)],
)
def test_a_tnrd_stage_and_its_gradients(compare, shape, count, size, knots):
    tables = torch.linspace(-3, 3, knots).sin() * torch.rand(shape[0], count, 1)
    filters = torch.randn(count, size, size) / size

    def with_gradients(*inputs):
        inputs = [x.detach().requires_grad_() for x in inputs]
        out = diffusion.stage(*inputs)
        return out, *torch.autograd.grad(out.square().sum(), inputs)

    compare(
        with_gradients, *torch.randn(2, *shape), filters, tables, torch.rand(shape[0]), slack=500
    )


@pytest.mark.parametrize(
    ("boundary", "options"),
    [
        ("symmetric", {"method": ddir.DDIR()}),
        ("reflect", {"method": ddir.DDIR(), "denoiser": ddir.TotalVariation(0.2, 2, True)}),
        ("circular", {}),
        ("open", {}),
    ],
    ids=["median", "tv", "default", "default open"],
)
def test_a_whole_reconstruction_matches_the_cpus(boundary, options, triton_device):
    blur = ddir.Blur(ddir.gaussian_psf(0.7, 1), boundary)
    data, delta = ddir.add_noise(blur(torch.rand(2, 1, 7, 9).double().cumsum(3) / 9), 0.02)
    options = options | {"delta": delta, "iterations": 2}
    expected = ddir.reconstruct(blur, data, **options)
    with dispatch.using("triton"):
        result = ddir.reconstruct(blur, data.to(triton_device), **options)
    torch.testing.assert_close(result.image.cpu(), expected.image, rtol=0, atol=1e-9)
    torch.testing.assert_close(result.residual_norm.cpu(), expected.residual_norm)


def blurred(planes):
    taps = planes.new_ones(1, 1, 3)
    return Correlation((taps, taps), (1, 1, 1, 1), "symmetric")(planes[:, None])


def diffused(planes):
    filters, count = torch.arange(9.0).view(1, 3, 3) / 30, len(planes)
    tables, p = torch.empty(count, 1, 3), torch.empty(count)
    tables[-1], p[-1] = torch.tensor([-1, 0, 2]), 0.5
    return diffusion.stage(planes, planes, filters, tables, p)


@pytest.mark.parametrize(
    "function",
    [
        lambda planes: median.median(planes, 3),
        lambda planes: vectors.difference(planes, planes.new_ones(1, 8, 32))[0],
        lambda planes: total_variation.prox(planes, planes.new_ones(len(planes)), 2)[0],
        blurred,
        diffused,
    ],
    ids=["median", "formula", "tv", "blur", "tnrd"],
)
def test_indices_hold_past_2_to_the_31(function, triton_device, monkeypatch):
    """Only the last program runs, on the last plane, so the rest of the memory is never touched."""
    if triton_device.type != "cpu":
        pytest.skip("it relies on the interpreter")
    from triton.runtime.interpreter import interpreter_builder as builder

    def start_the_last(kernel, programs, arguments, constants):
        with monkeypatch.context() as patch:
            patch.setattr(builder, "set_grid_idx", lambda *_: None)
            patch.setattr(builder, "grid_idx", (programs - 1, 0, 0), raising=False)
            kernel[(1,)](*arguments, **constants)

    last = torch.rand(1, 8, 32)
    with dispatch.using("triton"):
        expected = function(last)[-1]
        try:
            planes = torch.empty(2**23 + 1, 8, 32)
            torch.empty(2, *planes.shape)
        except RuntimeError:
            pytest.skip("the system does not lend 17 GB of addresses")
        planes[-1] = last
        monkeypatch.setattr(launch, "_start", start_the_last)
        assert torch.equal(function(planes)[-1], expected)
