"""The operator, the data fidelity, the prior and the method, each as a user writes it."""

import ast
import graphlib
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, signal
from skimage import data as samples

import ddir_torch as ddir
from ddir_torch import Status

GAUSSIAN = ddir.gaussian_psf(1.5)
BLUR = ddir.Blur(GAUSSIAN)
CAMERA = torch.tensor(samples.camera()[70:134, 190:254]) / 255
PACKAGE = Path(ddir.__file__).parent


def noisy(clean, std=0.005):
    return clean + std * torch.randn_like(clean)


def test_a_mask_of_ones_does_not_hide_clipped_highlights():
    scene = torch.full((80, 80), 0.3)
    scene[20:24, 20:24], scene[45:60, 40:60] = 10, 3
    data, unlit = noisy(BLUR(scene)).clamp(max=1), BLUR(scene) < 0.301
    image = ddir.reconstruct(ddir.Mask(torch.ones(80, 80)) @ BLUR, data).image
    assert (image - 0.3)[unlit].abs().max() < 0.05


def test_a_single_zero_weight_leaves_photon_weighting_on():
    data, weights = torch.poisson(BLUR(CAMERA**2) * 500) / 500, torch.ones_like(CAMERA)
    weights[0, 0] = 0
    plain, weighted = (ddir.reconstruct(BLUR, data, weights=w) for w in (None, weights))
    white = ddir.reconstruct(BLUR, data, fidelity=ddir.GaussianNoise())
    assert "photons" in weighted.fidelity.summary
    assert (weighted.image - plain.image).norm() < (white.image - plain.image).norm() / 2


def test_swapped_arguments_are_named():
    with pytest.raises(TypeError, match="swapped"):
        ddir.reconstruct(CAMERA, BLUR)


def test_colours_on_the_last_axis_are_pointed_out():
    with pytest.warns(UserWarning, match=r"movedim\(-1, -3\)"):
        ddir.reconstruct(BLUR, torch.rand(12, 12, 3), iterations=1)


def test_a_results_fidelity_treats_more_data_alike():
    data = noisy(BLUR(CAMERA))
    first = ddir.reconstruct(BLUR, data)
    more = ddir.reconstruct(BLUR, noisy(data.expand(3, 1, -1, -1), 0.02), fidelity=first.fidelity)
    torch.testing.assert_close(more.noise_std, first.noise_std.expand(3))
    two = ddir.reconstruct(BLUR, data.expand(2, 1, -1, -1), iterations=0).fidelity
    with pytest.raises(RuntimeError, match="a batch of that size"):
        ddir.reconstruct(BLUR, data.expand(3, 1, -1, -1), fidelity=two)


def test_a_blur_may_be_followed_by_a_complex_transform():
    data, _ = ddir.add_noise((ddir.Fourier() @ BLUR)(CAMERA), 0.01)
    image = ddir.reconstruct(ddir.Fourier() @ BLUR, data).image
    assert ddir.psnr(image, CAMERA) > ddir.psnr(BLUR(CAMERA), CAMERA) + 3


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [("symmetric", "reflect"), ("reflect", "mirror"), ("circular", "wrap"), ("zeros", "constant")],
)
def test_a_blur_of_volumes_is_scipys(boundary, mode):
    volume, psf = torch.rand(7, 9, 8).double(), torch.rand(3, 4, 5).double()
    blur = ddir.Blur(psf, boundary, ndim=3)
    np.testing.assert_allclose(blur(volume), ndimage.convolve(volume, psf, mode=mode), atol=1e-12)
    ddir.check_adjoint(blur, volume)


def test_operators_declare_their_shapes_through_a_composition():
    psf, scene = torch.rand(3, 4, 5).double(), torch.rand(1, 7, 9, 8).double()
    blur = ddir.Blur(psf, "open", ndim=3)
    np.testing.assert_allclose(blur(scene)[0], signal.convolve(scene[0], psf, "valid"), atol=1e-12)
    assert blur.data_shape_for(scene.shape) == blur(scene).shape
    camera = ddir.Downsample(2) @ ddir.Blur(GAUSSIAN, "open")
    assert camera.data_shape_for((3, 32, 42)) == camera(torch.rand(3, 32, 42)).shape
    assert camera.image_shape_for((3, 10, 15)) == (3, 32, 42)


class Vignette(ddir.LinearOperator):
    gains = torch.linspace(0.3, 1, 64)

    def forward(self, images):
        return self.gains * images

    adjoint = forward


class SolvedVignette(Vignette):
    calls = 0

    def solve_least_squares(self, task):
        self.calls += 1
        damping = task.damping.view(-1, 1, 1, 1)
        return ddir.Fit((self(task.data) + damping * task.anchor) / (self.gains**2 + damping))


def test_an_operator_may_bring_its_own_least_squares():
    data, own = noisy(Vignette()(CAMERA), 0.03), SolvedVignette()
    searched, solved = (ddir.reconstruct(g, data, noise_std=0.03) for g in (Vignette(), own))
    assert own.calls == solved.iterations + 1
    assert ddir.psnr(solved.image, searched.image) > 45


@dataclass(frozen=True)
class Huber(ddir.DataFidelity):
    threshold: float

    def reweight(self, measurement, estimate):
        size = (estimate.predicted - measurement.data).abs()
        return measurement.with_weights((self.threshold / size).clamp(max=1))


class Identity(ddir.Prior):
    def denoise(self, images, sigma, warm_start):
        return images, warm_start


class Proximal(ddir.Method):
    def step(self, problem, state, k):
        damping = torch.full_like(problem.delta, 0.01)
        image, misfit, _ = problem.data_step(state.image, state.image, damping)
        return state._replace(image=image, misfit=misfit)


def test_a_fidelity_that_is_not_quadratic_reaches_scipys_minimum():
    matrix = torch.randn(40, 5).double()
    data = noisy(matrix @ torch.rand(5).double(), 0.05)
    data[:4] += 10
    expected = optimize.least_squares(
        lambda u: matrix.numpy() @ u - data.numpy(), np.zeros(5), loss="huber", f_scale=0.1
    )
    options = {"method": Proximal(), "denoiser": Identity(), "iterations": 40, "noise_std": 1e-4}
    result = ddir.reconstruct(
        lambda u: u @ matrix.T,
        data[None],
        fidelity=Huber(0.1),
        initial=torch.zeros(1, 5),
        **options,
    )
    np.testing.assert_allclose(result.image[0], expected.x, atol=1e-4)


class ColumnOffsets:
    def remove(self, residual):
        return residual - residual.mean(-2, keepdim=True)


class Banded(ddir.DataFidelity):
    def calibrate(self, operator, measurement, guess):
        return self, replace(measurement, nuisance=ColumnOffsets())


def test_a_fidelity_may_have_unknowns_of_its_own():
    data = noisy(BLUR(CAMERA)) + 0.02 * torch.randn(64)
    plain, own = (
        ddir.reconstruct(BLUR, data, noise_std=0.005, fidelity=fidelity)
        for fidelity in (ddir.DataFidelity(), Banded())
    )
    assert (plain.status, own.status) == (Status.STALLED, Status.NOISE_LEVEL_REACHED)
    assert ddir.psnr(own.image, CAMERA) > ddir.psnr(plain.image, CAMERA) + 2


def test_the_fidelity_owns_the_stop():
    class Content(ddir.DataFidelity):
        def is_explained(self, measurement, misfit, tau):
            return misfit.sqrt() <= 2.5 * measurement.delta

    options = {"noise_std": 0.002, "method": ddir.DDIR(), "history": True}
    result = ddir.reconstruct(BLUR, noisy(BLUR(CAMERA), 0.002), fidelity=Content(), **options)
    before, last = result.history.residual_norm[-2:] / result.delta
    assert last <= 2.5 < before


def test_a_prior_gets_back_its_warm_start_and_follows_its_own_schedule():
    class Counting(ddir.Prior):
        schedule = ddir.Schedule(0.2, 1e-3, 0.5, 0.5, settled_change=0.1)

        def warm_start(self, images):
            return images.new_zeros(len(images))

        def denoise(self, images, sigma, warm_start):
            seen.append((warm_start.item(), sigma.item()))
            return ddir.Median()(images), warm_start + 1

    seen = []
    ddir.reconstruct(BLUR, noisy(BLUR(CAMERA)), denoiser=Counting(), iterations=4)
    counts, sigmas = np.transpose(seen)
    assert counts.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(sigmas[1:] / sigmas[:-1], 0.5, rtol=1e-5)


def test_a_foreign_denoiser_sees_values_from_about_0_to_1():
    def denoiser(images, sigma):
        ranges.append(images.aminmax())
        return ddir.TotalVariation()(images, sigma)

    ranges = []
    ddir.reconstruct(BLUR, 3000 + 500 * noisy(BLUR(CAMERA)), denoiser=denoiser)
    assert -0.3 < ranges[-1].min < 0.3
    assert 0.6 < ranges[-1].max < 1.3


def test_a_users_method_is_batched_and_stopped_by_the_loop():
    class Landweber(ddir.Method):
        def step(self, problem, state, k):
            image = state.image - problem.operator.vjp(state.image, state.residual)
            residual, misfit = problem.residual(image)
            return state._replace(image=image, residual=residual, misfit=misfit)

    def by_hand(data, delta):
        image, count = data, 0
        while np.linalg.norm(residual := ndimage.convolve(image, GAUSSIAN) - data) > delta:
            image, count = image - ndimage.correlate(residual, GAUSSIAN), count + 1
        return image, count

    data, deltas = ddir.add_noise(BLUR(CAMERA.double()), [0.03, 0.01])
    result = ddir.reconstruct(BLUR, data, delta=deltas, method=Landweber())
    for row in range(2):
        image, count = by_hand(data[row].squeeze().numpy(), deltas[row].item())
        assert result.iterations[row] == count > 0
        np.testing.assert_allclose(result.image[row].squeeze(), image, atol=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads glibc's statistics")
def test_a_call_leaves_the_allocator_alone():
    """glibc maps a block of its own for a large request, unless its threshold was raised."""
    script = """
import ctypes, sys, torch, ddir_torch as ddir
from ddir_torch.cli.allocator import keep_freed_memory
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_size_t
def is_mapped(size):
    return bool(ctypes.c_size_t.from_address(libc.malloc(size) - 8).value & 2)
ddir.reconstruct(ddir.Blur(ddir.gaussian_psf(1.0)), torch.rand(16, 16))
before = is_mapped(30_000_000)
keep_freed_memory()
print(before, is_mapped(30_000_000))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["True", "False"]


def imports_of(path):
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = PACKAGE.parent.joinpath(*base, *(node.module or "").split("."))
            for name in node.names:
                choices = (module / f"{name.name}.py", module.with_suffix(".py"))
                yield from [file for file in choices if file.exists()][:1]


def test_imports_point_down_and_make_no_cycle():
    layers = ["kernels", "operators denoisers", "fidelity", "estimation", "solver", "auto"]
    layers += ["tiling", "batch", "cli"]
    height = {name: level for level, names in enumerate(layers) for name in names.split()}
    graph = {path: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    assert PACKAGE / "solver/loop.py" in graph[PACKAGE / "auto/reconstruct.py"]
    graphlib.TopologicalSorter(graph).prepare()
    for path, imported in graph.items():
        own, *others = (height.get(p.relative_to(PACKAGE).parts[0]) for p in (path, *imported))
        assert own is None or all(other is None or other <= own for other in others), path
