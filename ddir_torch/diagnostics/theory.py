"""The conditions and conclusions of the paper's theorems, set against one run."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..auto.reconstruct import reconstruct
from ..checks import check_positive
from ..denoisers.foreign import as_prior
from ..operators.base import LinearOperator, Map, Operator, as_batch, as_operator
from ..solver.ddir import DDIR, ExactDataDDIR
from ..solver.result import History, Result, Status
from .estimates import cone_ratio, estimate_contraction, estimate_operator_norm, one_problem
from .report import Check, Constants, TheoryReport

_SLACK = 1e-4  # relative; so that rounding decides no check


def theory_constants(
    method: DDIR | ExactDataDDIR, *, q: float, gamma: float, zeta: float = 0.0
) -> Constants:
    """c_q, H, C and C0, for a q-contraction, steps μ ≥ γ and a tangential cone of ζ."""
    _check_method(method)
    for name, value in {"q": q, "gamma": gamma, "zeta": zeta}.items():
        check_positive(name, value, or_zero=True)
    c_q, exact = (1 - q) / (1 + q) ** 2, method.gamma0 + zeta
    noisy = exact + (1 + zeta) / method.tau if isinstance(method, DDIR) else exact
    gain = gamma - method.nu0 * (method.nu1 - c_q)
    return Constants(c_q, noisy, gain - method.gamma1 * noisy, gain - method.gamma1 * exact)


class _Run(NamedTuple):
    """One reconstruction, with what was measured along it. Images are (1, C, H, W)."""

    result: Result
    history: History
    start: Tensor
    truth: Tensor | None
    denoise: Map
    zeta: float
    largest_d: float


@torch.no_grad()
def check_theory(
    operator: Map,
    data: Tensor,
    *,
    delta: float | Tensor | None = None,
    method: DDIR | ExactDataDDIR | None = None,
    denoiser: Callable[..., Tensor] | None = None,
    initial: Tensor | None = None,
    truth: Tensor | None = None,
    max_iterations: int | None = None,
) -> TheoryReport:
    """Solve one problem with `DDIR` or `ExactDataDDIR`, and report whether the theory covers it.

    The arguments are `reconstruct`'s. With `truth`, the fixed point and δ are checked rather than
    assumed, and so are the conclusions.
    """
    method = DDIR() if method is None else method
    _check_method(method)
    model, data = as_operator(operator), as_batch(one_problem("data", data, allow_complex=True))
    denoiser = method.default_denoiser(model, data) if denoiser is None else denoiser
    run = _observe(model, data, delta, method, denoiser, initial, truth, max_iterations)

    is_linear = isinstance(model, LinearOperator)
    places = [run.start] if is_linear else [run.start, run.result.image]
    norm = max(estimate_operator_norm(model, image).item() for image in places)
    q = estimate_contraction(run.denoise, run.start).q
    gamma = min(method.gamma0 / norm**2 if norm else math.inf, method.gamma1)
    constants = theory_constants(method, q=q, gamma=gamma, zeta=run.zeta)
    # Where ν1 < c_q the denoiser's term can be dropped, but not counted as a gain.
    cost = method.nu0 * max(method.nu1 - constants.c_q, 0)
    margins = run.history.mu[0] * (1 - constants.H) - cost

    checked = _conditions(method, run, q, gamma, constants)
    assumed = [f"D stretches no pair of images by more than q = {q:.4g}, the most that was seen"]
    if not is_linear:
        assumed.append(f"the tangential cone holds beyond this run, with ζ = {run.zeta:.4g}")
    bound = None
    if run.truth is None:
        assumed += ["the truth is a fixed point of D", "the noise's norm is at most δ"]
    else:
        checked |= _truth_conditions(model, data, run, run.truth, method)
        if all(check.holds for check in checked.values()):
            budget = (run.start - run.truth).square().sum().item() / (2 * constants.C)
            spent = run.history.residual_norm[0, :-1].square().sum().item()
            checked["Σ‖r_k‖² ≤ ‖u_0 − u†‖²/(2C)"] = _at_most(spent, budget)
            if isinstance(method, DDIR) and run.result.delta > 0:
                bound = budget / (method.tau * run.result.delta.item()) ** 2
        checked["the error never grew"] = _never_grew(run.history)
    positive = int((margins > 0).sum())
    checked["μ_k(1 − H) > ν0(ν1 − c_q) at every step"] = Check(
        positive == len(margins), f"at {positive} of {len(margins)}"
    )
    return TheoryReport(
        q, norm, run.zeta, gamma, constants, margins, bound, checked, assumed, run.result
    )


def _check_method(method: object) -> None:
    if not isinstance(method, DDIR | ExactDataDDIR):
        raise TypeError(f"the theory covers DDIR() and ExactDataDDIR() only, not {method!r}")


def _observe(
    model: Operator,
    data: Tensor,
    delta: float | Tensor | None,
    method: DDIR | ExactDataDDIR,
    denoiser: Callable[..., Tensor],
    initial: Tensor | None,
    truth: Tensor | None,
    max_iterations: int | None,
) -> _Run:
    before = reconstruct(
        model, data, delta=delta, method=method, denoiser=denoiser, initial=initial, iterations=0
    )
    start, prior = before.image, as_prior(denoiser, before.image)
    if model.add_margins(start).shape != start.shape:
        raise ValueError(
            "the theory speaks of all the unknowns, but with an open boundary some lie outside "
            "the result; use a closed boundary"
        )
    truth = None if truth is None else as_batch(one_problem("truth", truth)).to(start)
    zeta = largest_d = 0.0

    def denoise(image: Tensor) -> Tensor:
        sigma = before.noise_std if prior.needs_sigma else None
        return prior.denoise(image, sigma, prior.warm_start(image))[0]

    def measure(k: int, image: Tensor) -> None:
        nonlocal zeta, largest_d
        if not isinstance(model, LinearOperator):
            zeta = max(zeta, cone_ratio(model, start if truth is None else truth, image))
        if isinstance(method, ExactDataDDIR):
            largest_d = max(largest_d, method.h(k) * (image - denoise(image)).norm().item())

    result = reconstruct(
        model,
        data,
        delta=before.delta,
        method=method,
        denoiser=denoiser,
        initial=start,
        truth=truth,
        history=True,
        max_iterations=max_iterations,
        callback=measure,
    )
    if result.status == Status.NOT_FINITE:
        raise ValueError(f"the run did not stay finite; {Status.NOT_FINITE.remedy}")
    measure(0, start)
    assert result.history is not None
    return _Run(result, result.history, start, truth, denoise, zeta, largest_d)


def _conditions(
    method: DDIR | ExactDataDDIR, run: _Run, q: float, gamma: float, constants: Constants
) -> dict[str, Check]:
    checked = {
        "q < 1": Check(q < 1 - _SLACK, f"q ≥ {q:.4g}"),
        "c_q ≤ ν1": _at_most(constants.c_q, method.nu1),
        "H < 1": Check(constants.H < 1, f"H = {constants.H:.4g}"),
        "γ ≤ μ_k at every step": _at_most(gamma, min([method.gamma1, *run.history.mu[0].tolist()])),
    }
    if isinstance(method, DDIR):
        return checked | {"C > 0": Check(constants.C > 0, f"C = {constants.C:.4g}")}
    # The step's estimate rests on λ‖d‖² ≤ ν0‖r‖². Algorithm 2's λ only gives λ‖d‖ ≤ ν0‖r‖².
    return checked | {
        "C0 > 0": Check(constants.C0 > 0, f"C0 = {constants.C0:.4g}"),
        "‖d_k‖ ≤ 1 at every step": _at_most(run.largest_d, 1),
    }


def _truth_conditions(
    model: Operator, data: Tensor, run: _Run, truth: Tensor, method: DDIR | ExactDataDDIR
) -> dict[str, Check]:
    rounding = 100 * torch.finfo(truth.dtype).eps
    moved, size = (run.denoise(truth) - truth).norm().item(), truth.norm().item()
    noise = (model(truth) - data).norm().item()
    delta = run.result.delta.item() if isinstance(method, DDIR) else 0.0
    return {
        "the truth is a fixed point of D": Check(
            moved <= rounding * size, f"D moves it by {moved:.4g}; its norm is {size:.4g}"
        ),
        "the noise's norm is at most δ": Check(
            noise <= delta * (1 + _SLACK) + rounding * data.norm().item(),
            f"{noise:.4g} against {delta:.4g}",
        ),
    }


def _never_grew(history: History) -> Check:
    assert history.error is not None
    error = history.error[0]
    rises = int((~(error.diff() <= 4 * torch.finfo(error.dtype).eps)).sum())
    return Check(not rises, f"it rose at {rises} of {len(error) - 1} steps")


def _at_most(value: float, limit: float) -> Check:
    return Check(value <= limit * (1 + _SLACK), f"{value:.4g} against {limit:.4g}")
