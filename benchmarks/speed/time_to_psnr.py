"""The time to reach a given quality. Step counts are found beforehand, off the clock."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from skimage.io import imread
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.experiments import paper

from . import peers
from .timing import NO_DATA, Setup, measured, table, versus

MOST_STEPS = 40
HEADER = ("work", "against", "theirs", "ours", "speed-up", "our steps")
TV_WEIGHTS = (1e-4, 2e-4, 4e-4, 8e-4)
ADMM_SETTINGS = list(itertools.product((30.0, 100.0, 300.0), (1, 2, 4), (0.2, 0.6)))
OUR_SETTINGS = list(itertools.product((0.0, -0.25, -0.5), (1, 2, 3)))


def paper_cells(setup: Setup) -> str:
    experiment, published = paper.deblur(4 if setup.quick else 1), paper.published("deblur")
    blur, cells = experiment.operator, list(itertools.product(experiment.images, experiment.levels))
    truth = torch.stack([experiment.images[name] for name, _ in cells])[:, None].to(setup.device)
    data, delta = measured(blur, truth, [level for _, level in cells])
    best: list[Any] = [
        max(
            (row for key, row in published.items() if key[:2] == cell), key=lambda r: r["psnr"] or 0
        )
        for cell in cells
    ]
    targets = truth.new_tensor([row["psnr"] for row in best])
    timed, steps = setup.size(20), sum(row["iterations"] for row in best)
    parts = ddir.DDIR(), peers.blur_residual, peers.scipy_median
    step = setup.warm_seconds(partial(peers.numpy_ddir, *parts, data, data, timed))

    def race(name: str, denoiser: Any) -> tuple[str, ...]:
        reached = _psnr_by_step(blur, data, delta, truth, denoiser=denoiser) >= targets[:, None]
        counts = torch.where(reached.any(1), reached.int().argmax(1), MOST_STEPS)

        def ours() -> None:
            for count in counts.unique().tolist():
                rows = counts == count
                _solve(blur, data[rows], delta[rows], count, denoiser=denoiser)

        times = versus(step / timed / len(data) * steps, setup.warm_seconds(ours, 2))
        if missed := int((~reached.any(1)).sum()):
            times = (*times[:2], f"none: {missed} cells fall short")
        work, peer = f"{len(cells)} cells, summed, {name}", f"NumPy/SciPy loop, {steps} steps"
        return work, peer, *times, f"{counts.min()} to {counts.max()}"

    return table(
        "Time to the paper's best PSNR",
        HEADER,
        [
            race("with TV", ddir.TotalVariation(iterations=2, warm_start=True)),
            race("with the default prior", None),
        ],
        f"The loop is timed on {timed} steps of each cell with its cheapest denoiser, the median, "
        "on every core, and scaled to the published step count of each cell's best method. Ours "
        "is the default method, with the fewest steps that reach that cell's published PSNR.",
    )


def motion_blur(setup: Setup) -> str:
    if setup.data is None:
        return f"Motion blur is {NO_DATA}"
    psf = torch.tensor(np.loadtxt(setup.data / "kernels/levin_1.csv", delimiter=","))
    blur, paths = ddir.Blur(psf, "circular"), sorted((setup.data / "images/Set12").glob("*.png"))
    images = [torch.tensor(imread(path)) / 255 for path in paths[: setup.size(12)]]
    truth = torch.stack([_middle(image, setup.size(256)) for image in images])[:, None]
    truth = truth.to(setup.device)
    data, delta = measured(blur, truth, 0.01)
    physics = peers.deepinv_blur(psf, data)

    weight, shortlist = _tune_admm(setup, blur, _middle(truth[::3], setup.size(128)))
    target = max(_admm_psnr(physics, data, truth, weight, 100.0, 4, 0.2)) - 0.1
    races: list[Any] = []
    for settings in [*shortlist, (100.0, 4, 0.2)]:
        if steps := _steps_to(target, _admm_psnr(physics, data, truth, weight, *settings)):
            run = partial(_run_admm, steps, physics, data, weight, *settings)
            races.append((setup.seconds(run, 0.5), steps, settings[1]))
    theirs, their_steps, their_inner = min(races)

    races = []
    for sharpness, inner in OUR_SETTINGS:
        tv = ddir.TotalVariation(iterations=inner, warm_start=True)
        options: Any = {"method": ddir.PreconditionedDDIR(sharpness), "denoiser": tv}
        options["fidelity"] = ddir.GaussianNoise()
        scores = _psnr_by_step(blur, data, delta, truth, **options).mean(0).tolist()
        if steps := _steps_to(target, iter(scores[1:])):
            run = partial(_solve, blur, data, delta, steps, **options)
            races.append((setup.seconds(run, 0.5), steps, inner, sharpness))
    if not races:
        return f"Motion blur: no setting of ours reaches {target:.2f} dB."
    ours, steps, inner, sharpness = min(races)
    work = f"{len(truth)} × {truth.shape[-1]}² to {target:.2f} dB"
    peer = f"deepinv's TV by ADMM, {their_steps} steps of {their_inner} inner"
    return table(
        "Time to equal PSNR on Set12 with motion blur",
        HEADER,
        [(work, peer, *versus(theirs, ours), f"{steps} of {inner} inner")],
        "The middle of each image, Levin's first kernel, circular, 1% noise. deepinv has its exact "
        f"FFT data step and a warm-started prox. Its weight ({weight:g}) and step sizes are tuned "
        "on the truth, and the target is 0.1 dB under the best mean PSNR it then reaches. "
        "Ours is the default method with a warm-started TV denoiser, and is told that the noise "
        "is Gaussian, as deepinv is. Its sharpness "
        f"({sharpness:g}) and inner iterations are tuned on the truth too.",
    )


def _solve(
    blur: ddir.Operator, data: Tensor, delta: Tensor, count: int, **more: Any
) -> ddir.Result:
    return ddir.reconstruct(blur, data, delta=delta, iterations=count, **more)


def _psnr_by_step(
    blur: ddir.Operator, data: Tensor, delta: Tensor, truth: Tensor, **more: Any
) -> Tensor:
    history = _solve(blur, data, delta, MOST_STEPS, truth=truth, **more).history
    assert history is not None
    assert history.error is not None
    return -20 * torch.log10(history.error * truth.square().mean((1, 2, 3)).sqrt()[:, None])


def _steps_to(target: float, scores: Iterator[float]) -> int | None:
    return next((k for k, score in enumerate(scores, 1) if score >= target), None)


def _admm_psnr(physics: Any, data: Tensor, truth: Tensor, *settings: Any) -> Iterator[float]:
    for image in itertools.islice(peers.deepinv_admm(physics, data, *settings), MOST_STEPS):
        yield ddir.psnr(image, truth).mean().item()


def _run_admm(steps: int, *arguments: Any) -> Tensor:
    return next(itertools.islice(peers.deepinv_admm(*arguments), steps - 1, None))


def _tune_admm(setup: Setup, blur: ddir.Blur, truth: Tensor) -> tuple[float, list[Any]]:
    """On small crops: the best weight, and the three settings that get near its PSNR soonest."""
    data = measured(blur, truth, 0.01)[0]
    physics = peers.deepinv_blur(blur.psf, data)
    best, weight = max(
        (max(_admm_psnr(physics, data, truth, w, 100.0, 4, 0.2)), w) for w in TV_WEIGHTS
    )
    races = []
    for settings in ADMM_SETTINGS:
        if steps := _steps_to(best - 0.1, _admm_psnr(physics, data, truth, weight, *settings)):
            run = partial(_run_admm, steps, physics, data, weight, *settings)
            races.append((setup.seconds(run, 0.05), settings))
    return weight, [settings for _, settings in sorted(races)[:3]]


def _middle(images: Tensor, side: int) -> Tensor:
    top, left = ((length - side) // 2 for length in images.shape[-2:])
    return images[..., top : top + side, left : left + side]
