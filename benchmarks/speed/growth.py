"""How time grows with the batch and the side, and what a whole process costs."""

import tempfile
from functools import partial
from typing import Any

from torch import Tensor

import ddir_torch as ddir

from ..files import measure
from .timing import SIGMA, Setup, duration, measured, table

BLUR = ddir.Blur(ddir.gaussian_psf(SIGMA))
METHODS: dict[str, dict[str, Any]] = {
    "DDIR, 30 steps": {"method": ddir.DDIR(), "iterations": 30},
    "default, 10 steps": {"iterations": 10},
}


def with_batch(setup: Setup) -> str:
    side, rows = setup.size(256), []
    for count in (1, 4) if setup.quick else (1, 2, 4, 8, 16, 32, 64):
        data, delta = measured(BLUR, setup.photographs(count, side))
        row = [str(count)]
        for options in METHODS.values():
            batch = setup.warm_seconds(partial(_solve, data, delta, options), 0.5)
            loop = setup.seconds(partial(_solve_each, data[:8], delta[:8], options), 0.5)
            row += [duration(batch / count), duration(loop / len(data[:8]))]
        rows.append(row)
    header = [f"{name}: {way}" for name in METHODS for way in ("batch", "loop")]
    note = f"Per image of {side}². The loop calls `reconstruct` on each of the first 8 images."
    return table("Growth with the batch", ["images", *header], rows, note)


def with_side(setup: Setup) -> str:
    rows = []
    for side in (32, 64) if setup.quick else (128, 256, 512, 1024, 2048):
        data, delta = measured(BLUR, setup.photographs(1, side))
        row = [str(side)]
        for options in METHODS.values():
            seconds = setup.warm_seconds(partial(_solve, data, delta, options))
            row += [duration(seconds), f"{1e9 * seconds / side**2 / options['iterations']:.3g}"]
        rows.append(row)
    header = [column for name in METHODS for column in (name, "ns per pixel and step")]
    return table("Growth with the side", ["side", *header], rows, "One grey image.")


def _solve(data: Tensor, delta: Tensor, options: dict[str, Any]) -> None:
    ddir.reconstruct(BLUR, data, delta=delta, **options)


def _solve_each(data: Tensor, delta: Tensor, options: dict[str, Any]) -> None:
    for one, level in zip(data, delta, strict=True):
        _solve(one, level, options)


def whole_processes(setup: Setup) -> str:
    def script(count: int, side: int, call: str) -> str:
        return (
            "import torch, ddir_torch as ddir\n"
            f"x = torch.rand({count}, 1, {side}, {side}, device='{setup.device}')\n"
            f"blur = ddir.Blur(ddir.gaussian_psf({SIGMA}))\n"
            f"radon = ddir.Radon({side}, torch.arange({views}) * 180 / {views})\n"
            f"({call}).sum().item()"
        )

    small, large, views = setup.size(256), setup.size(1024), setup.size(900)
    published = "ddir.reconstruct(blur, x, delta=0, method=ddir.DDIR(), iterations={}).image"
    one_step, many_steps = (script(16, small, published.format(n)) for n in (1, 1000))
    default = script(1, large, "ddir.reconstruct(blur, blur(x) + 0.01 * x.mT).image")
    jobs = [
        ("`import torch`", "import torch", False),
        (f"DDIR, 16 × {small}², 1 step, cold kernel cache", one_step, True),
        ("the same, warm cache", one_step, False),
        ("the same, 1000 steps", many_steps, False),
        (f"default method, {large}²", default, False),
        (
            f"Radon forward plus adjoint, {large}², {views} angles",
            script(1, large, "radon.adjoint(radon(x))"),
            False,
        ),
    ]
    rows = []
    for name, code, is_cold in jobs:
        with tempfile.TemporaryDirectory() as empty:
            cost = measure("-c", code, environment={"XDG_CACHE_HOME": empty} if is_cold else None)
        rows.append((name, duration(cost.seconds), f"{cost.gigabytes:.2f} GB"))
    note = "Each is one run of a new process, imports included. The memory is the host's."
    return table("Cold start and peak memory", ("process", "time", "peak memory"), rows, note)
