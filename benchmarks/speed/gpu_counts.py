"""What a step asks of a GPU, as far as that can be counted without one."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.solver.loop import Loop

from ..pretend_gpu import CUDA, Counts, pretend_gpu
from .timing import SIGMA, Setup, measured, table

GAUSSIAN, SHAKE = ddir.gaussian_psf(SIGMA), torch.eye(15) / 15
PUBLISHED = {"method": ddir.DDIR(), "delta": 0, "max_iterations": 16}


class Case(NamedTuple):
    blur: ddir.Blur
    options: dict[str, Any]
    most_launches: float  # the limits that the tests hold it to
    most_bytes: float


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
    for name, case in CASES.items():
        counts = count(case, scene, 2)
        waits = counts.synchronisations + counts.uploads
        rows.append((name, f"{counts.launches:.1f}", f"{counts.bytes:.0f}", f"{waits:.2g}"))
    return table(
        "What a step asks of a GPU",
        ("method", "launches", "bytes a pixel", "waits"),
        rows,
        f"Counts, not timings, on 2 × {scene.shape[-1]}² with 1% noise: a whole run, less its "
        "set-up, divided by its steps. The loop's own work is included.",
    )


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


def count(case: Case, scene: Tensor, copies: int) -> Counts:
    """For each step of a run, and with the bytes for each pixel of the data."""
    data = measured(case.blur, scene, 0.01)[0].repeat(copies, 1, 1, 1)
    options = {name: value for name, value in case.options.items() if name != "max_iterations"}
    with pretend_gpu() as before:
        ddir.reconstruct(case.blur, data.to(CUDA), max_iterations=0, **options)
    counted = mock.patch.object(Loop, "_step", autospec=True, side_effect=Loop._step)
    with pretend_gpu() as whole, counted as step:
        ddir.reconstruct(case.blur, data.to(CUDA), **case.options)
    each = {name: (n - vars(before)[name]) / step.call_count for name, n in vars(whole).items()}
    return Counts(**each | {"bytes": each["bytes"] / data.numel()})
