"""The time of one step of DDIR for one image, beside the same update from other libraries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from skimage import data as samples
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.experiments.paper import PRINTED_FOR_PHASE_CT

from . import peers
from .timing import COMPARISON, SIGMA, Setup, check_equal, distance, measured, table, versus

STEPS = 30
PSF = ddir.gaussian_psf(SIGMA)
INNER_COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 17, 20, 25, 30, 40, 60, 100, 200)

Row = tuple[str, ...]


def per_step(setup: Setup) -> str:
    truth, steps = setup.photographs(setup.size(16), setup.size(256)), setup.size(STEPS)
    work = f"{len(truth)} × {truth.shape[-1]}²"
    numpy_rows, accuracy = _against_numpy(setup, truth, steps, work)
    return table(
        "DDIR, per image and step",
        COMPARISON,
        [*numpy_rows, *_against_deepinv(setup, truth, steps, work, accuracy), _phase_ct(setup)],
        f"Whole calls of {steps} steps; `phase_ct` takes fewer, on `iradon`'s inexact adjoint. "
        "NumPy runs an image on each core. Every TV prox gets the fewest inner iterations that end "
        "as near to the run with an exact prox as scikit-image's defaults do. Ours and "
        "deepinv's are warm-started. deepinv's rows use the circular boundary, for its FFT blur.",
    )


def _ours(blur: ddir.Blur, denoiser: Any, data: Tensor, steps: int) -> Tensor:
    options: Any = {"method": ddir.DDIR(), "delta": 0, "iterations": steps}
    return ddir.reconstruct(blur, data, denoiser=denoiser, **options).image


def _compare(
    setup: Setup, theirs: Callable[[], Any], ours: Callable[[], Tensor], work: int, tolerance: float
) -> Row:
    difference = check_equal(ours(), theirs(), tolerance)
    return *versus(setup.seconds(theirs) / work, setup.seconds(ours) / work), difference


def _fewest(run: Callable[[int], Tensor], exact: Tensor, accuracy: float) -> int:
    return next((n for n in INNER_COUNTS if distance(exact, run(n)) <= accuracy), INNER_COUNTS[-1])


def _our_tv(blur: ddir.Blur, data: Tensor, steps: int, inner: int) -> Tensor:
    return _ours(blur, ddir.TotalVariation(iterations=inner, warm_start=True), data, steps)


def _against_numpy(setup: Setup, truth: Tensor, steps: int, work: str) -> tuple[list[Row], float]:
    blur, count = ddir.Blur(PSF), len(truth) * steps
    data = measured(blur, truth)[0]

    def loop(denoise: Callable[[Any], Any], data: Tensor) -> np.ndarray:
        return peers.numpy_ddir(ddir.DDIR(), peers.blur_residual, denoise, data, data, steps)

    def chambolle(image: np.ndarray) -> np.ndarray:
        return denoise_tv_chambolle(image, 0.2) / 1.2

    few = data[:4]  # one of each picture
    exact = _our_tv(blur, few, steps, 400)
    accuracy = distance(exact, loop(chambolle, few))
    inner = _fewest(partial(_our_tv, blur, few, steps), exact, accuracy)
    median = (
        partial(loop, peers.scipy_median, data),
        partial(_ours, blur, ddir.Median(), data, steps),
    )
    tv = partial(loop, chambolle, data), partial(_our_tv, blur, data, steps, inner)
    return [
        (f"median, {work}", "NumPy/SciPy loop", *_compare(setup, *median, count, 1e-4)),
        (
            f"TV ({inner} inner), {work}",
            "the loop with scikit-image's Chambolle",
            *_compare(setup, *tv, count, 2.5 * accuracy),
        ),
    ], accuracy


def _against_deepinv(
    setup: Setup, truth: Tensor, steps: int, work: str, accuracy: float
) -> list[Row]:
    blur, count = ddir.Blur(PSF, "circular"), len(truth) * steps
    data = measured(blur, truth)[0]
    physics, few = peers.deepinv_blur(PSF, data), data[:4]

    def their_tv(data: Tensor, tau: float, inner: int) -> Tensor:
        prox = peers.deepinv_prox(0.2, inner, tau)
        return peers.deepinv_ddir(physics, lambda u: prox(u) / 1.2, data, steps)

    exact = _our_tv(blur, few, steps, 400)
    inner = _fewest(partial(_our_tv, blur, few, steps), exact, accuracy)
    their_inner, tau = min(
        (_fewest(partial(their_tv, few, tau), exact, accuracy), tau) for tau in (0.1, 0.3)
    )
    inside = np.s_[..., 16:-16, 16:-16]  # its median mirrors the border without repeating the edge
    median = (
        lambda: peers.deepinv_ddir(physics, peers.deepinv_median(), data, steps)[inside],
        lambda: _ours(blur, ddir.Median(), data, steps)[inside],
    )
    tv = partial(their_tv, data, tau, their_inner), partial(_our_tv, blur, data, steps, inner)
    return [
        (f"median, {work}", "deepinv's parts", *_compare(setup, *median, count, 2e-3)),
        (
            f"TV ({inner} inner), {work}",
            f"deepinv's parts ({their_inner} inner)",
            *_compare(setup, *tv, count, 2.5 * accuracy),
        ),
    ]


def _phase_ct(setup: Setup) -> Row:
    side, angles, steps = setup.size(128), np.linspace(1, 180, 60), setup.size(20)
    model = ddir.SquaredMagnitude(ddir.Radon(side, angles))
    truth = torch.tensor(samples.binary_blobs(side, rng=0)).float().to(setup.device)
    data = measured(model, truth, [0.01, 0.005, 0.003, 0.001, 0.0005, 0.0003])[0]
    start, method = torch.full_like(truth, 0.5).expand(len(data), 1, -1, -1), PRINTED_FOR_PHASE_CT

    def ours() -> Tensor:
        options: Any = {"delta": 0, "initial": start, "iterations": steps}
        return ddir.reconstruct(model, data, method=method, **options).image

    residual = partial(peers.phase_ct_residual, angles)
    theirs = partial(peers.numpy_ddir, method, residual, peers.scipy_median, data, start, steps)
    return (
        f"`phase_ct`, {len(data)} × {side}²",
        "the loop on scikit-image's `radon`",
        *_compare(setup, theirs, ours, len(data) * steps, 1e-2),
    )
