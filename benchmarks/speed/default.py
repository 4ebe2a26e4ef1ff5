"""What the default method costs, and where its time goes."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch

import ddir_torch as ddir
from ddir_torch.denoisers.prior import Prior
from ddir_torch.solver.problem import Problem

from .timing import SIGMA, Setup, duration, measured, table

GAUSSIAN = ddir.gaussian_psf(SIGMA)
DISC = torch.hypot(*torch.meshgrid([torch.arange(-12.0, 13)] * 2, indexing="ij")) <= 12
CASES = {
    "Gaussian, symmetric": (ddir.Blur(GAUSSIAN), 1),
    "Gaussian, circular": (ddir.Blur(GAUSSIAN, "circular"), 1),
    "Gaussian, open": (ddir.Blur(GAUSSIAN, "open"), 1),
    "Gaussian, open, colour": (ddir.Blur(GAUSSIAN, "open"), 3),
    "15 × 15 streak, open": (ddir.Blur(torch.eye(15) / 15, "open"), 1),
    "25 × 25 disc, open": (ddir.Blur(DISC / DISC.sum(), "open"), 1),
}
_PHASES = (Prior, "regularize"), (Problem, "data_step")


def whole_calls(setup: Setup) -> str:
    side, rows = setup.size(1000), []
    for name, (blur, channels) in CASES.items():
        scene = setup.photographs(1, blur.image_shape_for((1, side, side))[-1])
        scene = torch.cat([scene ** (1 + channel / 4) for channel in range(channels)], 1)
        run = partial(ddir.reconstruct, blur, measured(blur, scene, 0.01)[0])
        steps = run().iterations.item()
        seconds, *phases = min(_phases(setup, run) for _ in range(1 if setup.quick else 2))
        shares = (f"{part / seconds:.0%}" for part in (*phases, seconds - sum(phases)))
        rows.append((name, duration(seconds), steps, *shares))
    return table(
        "The default method",
        ("blur", "time", "steps", "prior", "data steps", "the rest"),
        rows,
        f"`reconstruct(blur, data)` on one picture of {side}² with 1% noise, whose level it "
        "estimates. The rest is mostly that estimate and the checks of the data.",
    )


def _phases(setup: Setup, run: Callable[[], object]) -> tuple[float, ...]:
    """The seconds of one run, and of each of its phases."""
    spent = [0.0] * len(_PHASES)

    def timed(phase: int, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            setup.wait()
            start, out = time.perf_counter(), function(*arguments)
            setup.wait()
            spent[phase] += time.perf_counter() - start
            return out

        return call

    with ExitStack() as stack:
        for phase, (owner, name) in enumerate(_PHASES):
            stack.enter_context(mock.patch.object(owner, name, timed(phase, getattr(owner, name))))
        return setup.seconds(run, budget=0), *spent
