"""What a step asks of a GPU, as far as that can be counted without one."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

import ddir_torch as ddir

from ..pretend_gpu import CUDA, Counts, pretend_gpu
from .timing import SIGMA, Setup, measured, table

GAUSSIAN, SHAKE = ddir.gaussian_psf(SIGMA), torch.eye(15) / 15
PUBLISHED = {"method": ddir.DDIR(), "delta": 0, "max_iterations": 16}


class Case(NamedTuple):
    blur: ddir.Blur
    options: dict[str, Any]
    most_launches: float  # the limits that the tests hold it to
    most_bytes: float


class Run(NamedTuple):
    """Bytes are for each pixel of the data."""

    step: Counts
    steps: int
    set_up: Counts


CASES = {
    "DDIR, median": Case(ddir.Blur(GAUSSIAN), PUBLISHED, 12, 70),
    "DDIR, TV with 5 inner iterations": Case(
        ddir.Blur(GAUSSIAN), PUBLISHED | {"denoiser": ddir.TotalVariation(iterations=5)}, 17, 200
    ),
    "default, circular": Case(ddir.Blur(GAUSSIAN, "circular"), {}, 40, 600),
    "default, open": Case(ddir.Blur(GAUSSIAN, "open"), {}, 150, 2500),
    "default, open, a 15 × 15 streak": Case(ddir.Blur(SHAKE, "open"), {}, 150, 2500),
}

ANGLES = range(0, 360, 8)
SCANNERS = {
    "parallel": ddir.Radon(32, ANGLES),
    "fan": ddir.Radon(32, ANGLES, source_distance=64),
    "cone": ddir.ConeBeam(32, ANGLES, source_distance=64),
}


def per_step(setup: Setup) -> str:
    scene, rows = setup.photographs(1, setup.size(512)).cpu(), []
    columns = "launches", "bytes a pixel", "waits"
    for name, case in CASES.items():
        step, steps, set_up = count(case, scene, 2)
        rows.append((name, *_cells(step), steps, *_cells(set_up)))
    return table(
        "What a step asks of a GPU",
        ("method", *columns, "steps", *(f"set-up: {column}" for column in columns)),
        rows,
        f"Counts, not timings, on 2 × {scene.shape[-1]}² with 1% noise: a whole run, less its "
        "set-up, divided by its steps. The loop's own work is included.",
    )


def _cells(counts: Counts) -> tuple[str, ...]:
    waits = counts.synchronisations + counts.uploads
    return f"{counts.launches:.0f}", f"{counts.bytes:.0f}", f"{round(waits, 2):g}"


def per_projection(setup: Setup) -> str:
    rows = [
        (f"{beam}, {way}", f"{counts.launches:.0f}", f"{counts.bytes:.2f}")
        for beam, scanner in SCANNERS.items()
        for way, counts in zip(("forward", "back"), count_projections(scanner), strict=True)
    ]
    header = "projection", "launches", "bytes over those of input and output"
    return table("What a projection asks of a GPU", header, rows, "A side of 32, and 45 angles.")


def count_projections(scanner: Any) -> list[Counts]:
    """Forward and back, with the bytes as a multiple of the input's and output's."""
    x, found = torch.ones(2, 1, *scanner.shape), []
    for name in ("forward", "adjoint"):
        with pretend_gpu() as counts:
            operation, given = getattr(copy.deepcopy(scanner).to(CUDA), name), x.to(CUDA)
            counts.launches = counts.bytes = 0
            x = operation(given)
        found.append(replace(counts, bytes=counts.bytes / (given.nbytes + x.nbytes)))
    return found


def count(case: Case, scene: Tensor, copies: int) -> Run:
    data = measured(case.blur, scene, 0.01)[0].repeat(copies, 1, 1, 1)
    options = {name: value for name, value in case.options.items() if name != "max_iterations"}
    with pretend_gpu() as before:
        ddir.reconstruct(case.blur, data.to(CUDA), max_iterations=0, **options)
    with pretend_gpu() as whole:
        result = ddir.reconstruct(case.blur, data.to(CUDA), **case.options)
    steps = int(result.iterations.max())  # so steps that were idle or repeated count as waste
    before.bytes, whole.bytes = before.bytes / data.numel(), whole.bytes / data.numel()
    each = {name: (n - vars(before)[name]) / steps for name, n in vars(whole).items()}
    return Run(Counts(**each), steps, before)
