"""The theorems, on problems that meet their assumptions. Constants are worked out by hand."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import ddir_torch as ddir

Q = 0.5
C_Q = (1 - Q) / (1 + Q) ** 2
PSF = ddir.gaussian_psf(0.6)
CONSTANTS = {"gamma0": 0.1, "gamma1": 0.08, "nu0": 0.05, "nu1": 0.3}
TAU = 2.0

# Operator, a bound B on ‖G'‖ and ζ. With slopes in [0.9, 1.1], ζ = 0.2/0.9.
MODELS = {
    "blur": (ddir.Blur(PSF), 1.0, 0.0),
    "nonlinear": (lambda u: u + 0.1 * torch.sin(u), 1.1, 0.2 / 0.9),
}


def contraction_to(truth):
    """A blur has norm 1, so this is a Q-contraction, and it fixes the truth."""
    smooth = ddir.Blur(ddir.gaussian_psf(1.0))
    return lambda u: truth + Q * smooth(u - truth)


def constant_c(norm, zeta, tau):
    gamma0, gamma1, nu0, nu1 = CONSTANTS.values()
    h = gamma0 + zeta + (1 + zeta) / tau
    c = min(gamma0 / norm**2, gamma1) - nu0 * (nu1 - C_Q) - gamma1 * h
    assert h < 1
    assert nu1 >= C_Q
    assert c > 0
    return h, c


@pytest.fixture(params=[(name, seed) for name in MODELS for seed in range(2)], ids=str)
def problem(request):
    name, seed = request.param
    torch.manual_seed(seed)
    return torch.rand(1, 12, 12, dtype=torch.float64), *MODELS[name]


@pytest.fixture
def noisy_run(problem):
    truth, operator, norm, zeta = problem
    data, delta = ddir.add_noise(operator(truth), [0.1, 0.03, 0.01, 0.003, 0.001])
    result = ddir.reconstruct(
        operator,
        data,
        delta=delta,
        method=ddir.DDIR(**CONSTANTS, tau=TAU),
        denoiser=contraction_to(truth),
        initial=torch.zeros_like(truth),
        truth=truth,
        max_iterations=5000,
    )
    assert (result.status == ddir.Status.NOISE_LEVEL_REACHED).all()
    assert (result.iterations > 5).all()
    return result, (result.history.error * truth.norm()) ** 2, *constant_c(norm, zeta, TAU)


def test_the_error_falls_by_the_promised_amount_at_every_step(noisy_run):
    result, squared_error, h, c = noisy_run
    history = result.history
    margin = history.mu * (1 - h) - CONSTANTS["nu0"] * (CONSTANTS["nu1"] - C_Q)
    for row, stop in enumerate(result.iterations):
        fall, squares = -squared_error[row].diff()[:stop], history.residual_norm[row, :stop] ** 2
        assert (margin[row, :stop] >= c - 1e-12).all()
        assert (fall >= 2 * margin[row, :stop] * squares).all()


def test_the_residual_sum_and_the_stopping_index_keep_their_bounds(noisy_run):
    result, squared_error, _, c = noisy_run
    for row, stop in enumerate(result.iterations):
        budget = squared_error[row, 0] / (2 * c)
        assert result.history.residual_norm[row, :stop].square().sum() <= budget
        assert stop <= budget / (TAU * result.delta[row]) ** 2


def test_the_error_falls_as_delta_does(noisy_run):
    error = noisy_run[0].history.error[:, -1]
    assert (error.diff() < 0).all()
    assert error[-1] < error[0] / 10


def test_iterates_are_stable_as_delta_falls(problem):
    truth, operator, _, _ = problem
    clean = operator(truth)
    data, delta = ddir.add_noise(clean, [1e-2, 1e-4, 1e-6, 0])
    images = ddir.reconstruct(
        operator,
        data,
        delta=delta,
        method=ddir.DDIR(**CONSTANTS),
        denoiser=contraction_to(truth),
        iterations=20,
    ).image
    assert ((images[:3] - images[3]).flatten(1).norm(dim=1) < 5 * delta[:3]).all()


def test_algorithm_2_converges(problem):
    truth, operator, norm, zeta = problem
    _, c0 = constant_c(norm, zeta, np.inf)
    start = truth + 0.05 * torch.randn_like(truth)  # near enough that ‖d‖ ≤ 1
    history = ddir.reconstruct(
        operator,
        operator(truth),
        method=ddir.ExactDataDDIR(**CONSTANTS, h=lambda k: 0.9 / (k + 1) ** 0.1),
        denoiser=contraction_to(truth),
        initial=start,
        truth=truth,
        iterations=250,
    ).history
    assert (history.error.diff() < 0).all()
    assert history.residual_norm.square().sum() <= (start - truth).square().sum() / (2 * c0)
    assert history.error[-1] < history.error[0] / 5


def test_algorithm_2_switches_for_good_to_landweber_and_converges():
    truth = 0.2 + 0.6 * torch.rand(10, 10, dtype=torch.float64)
    truth[4, 4] = 1.2  # so that d is not 0 for ever after
    psf = ddir.gaussian_psf(0.5)
    blur, iterates = ddir.Blur(psf), []
    result = ddir.reconstruct(
        blur,
        blur(truth),
        method=ddir.ExactDataDDIR(),
        denoiser=lambda u: u.clamp(0, 1),
        initial=torch.full_like(truth, -0.5),
        truth=truth,
        iterations=600,
        callback=lambda k, image: iterates.append(image.numpy()),
    )
    lam = result.history.lam
    switch = int((lam > 0).sum())
    assert 2 < switch < 50
    assert not lam[switch:].any()
    assert iterates[100].max() > 1

    u, v = iterates[switch - 1], ndimage.convolve(truth.numpy(), psf.numpy())
    for _ in range(switch, 101):
        r = ndimage.convolve(u, psf.numpy()) - v
        g = ndimage.convolve(r, psf.numpy())
        u = u - min(0.1 * (r**2).sum() / (g**2).sum(), 0.4) * g
    np.testing.assert_allclose(iterates[100], u, atol=1e-12)
    assert result.history.error[-1] < 1e-8
