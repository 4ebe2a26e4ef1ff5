import numpy as np
import pytest
import torch

import ddir_torch as ddir
from ddir_torch.diagnostics import (
    check_theory,
    estimate_contraction,
    estimate_operator_norm,
    theory_constants,
)

BLUR = ddir.Blur(ddir.gaussian_psf(0.6))
COVERED = ddir.DDIR(gamma0=0.1, gamma1=0.08, nu0=0.05, nu1=0.3, tau=2)


@pytest.fixture
def truth():
    return torch.rand(12, 12, dtype=torch.float64)


def run(truth, operator=BLUR, /, **changes):
    data, delta = ddir.add_noise(operator(truth), 0.02)
    arguments = {
        "delta": delta,
        "method": COVERED,
        "denoiser": lambda u: (u + truth) / 2,
        "initial": torch.zeros_like(truth),
        "truth": truth,
    }
    return check_theory(operator, data, **arguments | changes)


def failures(report):
    return {statement for statement, check in report.checked.items() if not check.holds}


def test_q_of_a_linear_map_is_its_norm(truth, device):
    gains = torch.full_like(truth, 0.2, device=device)
    gains[3, 5] = 1.7
    found = estimate_contraction(lambda u: gains * u, truth.to(device))
    assert found.q == pytest.approx(1.7)
    assert 0.2 < found.random_pairs < 0.6


def test_random_pairs_flatter_the_median():
    found = estimate_contraction(ddir.Median(), torch.rand(128, 128))
    assert found.random_pairs == pytest.approx(0.5295, abs=0.02)  # the published q
    assert found.q > 0.9999  # it passes a change of brightness unshrunk


def test_q_of_the_scaled_tv_prox_is_its_scale(truth):
    assert estimate_contraction(ddir.TotalVariation(), truth).q == pytest.approx(1 / 1.2, abs=1e-3)


@pytest.mark.parametrize(
    "operator",
    [
        BLUR,
        ddir.Blur([[1.0, -2.0, 0.5]], "zeros"),
        ddir.SquaredMagnitude(ddir.Radon(6, [0, 40, 100])),
        lambda u: torch.tanh(u).cumsum(-1),
    ],
    ids=["blur", "high pass", "phase", "callable"],
)
def test_operator_norm_is_the_jacobians_largest_singular_value(operator):
    images = torch.rand(2, 1, 6, 6, dtype=torch.float64)
    jacobians = [torch.autograd.functional.jacobian(operator, image) for image in images]
    expected = [np.linalg.norm(jacobian.reshape(-1, 36), 2) for jacobian in jacobians]
    np.testing.assert_allclose(estimate_operator_norm(operator, images), expected, rtol=1e-3)


def test_operator_norm_of_complex_data_and_of_zero(truth):
    assert estimate_operator_norm(ddir.Fourier(), truth).item() == pytest.approx(1)
    assert estimate_operator_norm(ddir.SquaredMagnitude(BLUR), truth * 0).item() == 0


@pytest.mark.parametrize(("q", "c_q"), [(0.5295, 0.2011), (0.8333, 0.0496), (1.4058, -0.0701)])
def test_c_q_is_the_published_one(q, c_q):
    assert theory_constants(ddir.DDIR(), q=q, gamma=0.3).c_q == pytest.approx(c_q, abs=5e-5)


def test_constants_by_hand():
    found = theory_constants(ddir.DDIR(), q=1, gamma=0.3, zeta=0.1)
    assert found == pytest.approx((0, 0.75, 0.3 - 0.03 - 0.3, 0.3 - 0.03 - 0.08))


def test_a_covered_problem_gets_its_bound(truth):
    report = run(truth)
    c = 0.08 - 0.05 * (0.3 - 2 / 9) - 0.08 * 0.6
    assert report.holds
    assert (report.q, report.gamma, report.zeta) == pytest.approx((0.5, 0.08, 0))
    assert report.step_margins.tolist() == pytest.approx([c] * int(report.result.iterations))
    bound = truth.square().sum() / (2 * c * (2 * report.result.delta) ** 2)
    assert report.stopping_bound == pytest.approx(bound.item())
    assert "NO" not in str(report)


def test_without_a_truth_it_assumes_what_it_cannot_check(truth):
    report = run(truth, truth=None)
    assert report.stopping_bound is None
    for statement in ("the truth is a fixed point of D", "the noise's norm is at most δ"):
        assert statement in report.assumed
        assert statement not in report.checked
        assert statement in str(report).split("Assumed:")[1]


@pytest.mark.parametrize(
    ("change", "statement"),
    [
        ({"denoiser": ddir.Median()}, "q < 1"),
        ({"denoiser": ddir.TotalVariation()}, "the truth is a fixed point of D"),
        ({"denoiser": lambda u: u + 30, "method": ddir.DDIR(nu0=1e3)}, "the error never grew"),
        ({"method": ddir.DDIR(nu1=0.1)}, "c_q ≤ ν1"),
        ({"method": ddir.DDIR(tau=1.1)}, "H < 1"),
        ({"method": ddir.DDIR(tau=1.1)}, "μ_k(1 − H) > ν0(ν1 − c_q) at every step"),
        ({"method": ddir.DDIR()}, "C > 0"),
        ({"method": ddir.ExactDataDDIR(gamma1=2)}, "C0 > 0"),
        ({"method": ddir.ExactDataDDIR()}, "‖d_k‖ ≤ 1 at every step"),
        ({"delta": 1e-3}, "the noise's norm is at most δ"),
    ],
)
def test_each_check_can_fail(truth, change, statement):
    report = run(truth, max_iterations=30, **change)
    assert statement in failures(report)
    assert f"NO   {statement}" in str(report)
    assert report.stopping_bound is None


def test_zeta_of_a_square_is_its_closed_form():
    # From a to b the ratio is |a − b|/(a + b), which is largest at the start.
    truth = torch.ones(8, 8, dtype=torch.float64)
    report = run(truth, torch.square, initial=0.8 * truth)
    assert report.zeta == pytest.approx(0.2 / 1.8)
    assert report.operator_norm == pytest.approx(2 * report.result.image.max().item(), rel=0.01)
    assert any("tangential cone" in assumption for assumption in report.assumed)


def test_algorithm_2_on_exact_data(truth):
    report = check_theory(
        BLUR,
        BLUR(truth),
        method=ddir.ExactDataDDIR(),
        denoiser=lambda u, sigma: (u + truth) / 2,
        delta=0,
        initial=truth + 0.1,
        truth=truth,
        max_iterations=30,
    )
    assert not failures(report)
    assert report.constants.C == report.constants.C0


def test_bad_input_is_named(truth):
    with pytest.raises(TypeError, match="covers DDIR"):
        check_theory(BLUR, truth, method=ddir.PnP())
    with pytest.raises(ValueError, match=r"one problem.*\(2, 1, 12, 12\)"):
        check_theory(BLUR, truth.expand(2, 1, 12, 12))
    with pytest.raises(ValueError, match="open boundary"):
        check_theory(ddir.Blur(BLUR.psf, "open"), truth, delta=0.1)
    with pytest.raises(ValueError, match="did not stay finite"):
        run(truth, denoiser=lambda u: u * torch.nan)
    with pytest.raises(TypeError, match="noise level"):
        estimate_contraction(lambda u, sigma: u, truth)
    with pytest.raises(ValueError, match="denoiser gave NaN"):
        estimate_contraction(lambda u: u * torch.nan, truth)
