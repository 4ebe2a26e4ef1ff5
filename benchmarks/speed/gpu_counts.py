"""What a step asks of a GPU, as far as that can be counted without one."""

import copy
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import torch

import ddir_torch as ddir

from ..default_paths import PATHS, Work
from ..pretend_gpu import CUDA, Counts, pretend_gpu
from .timing import Setup, table

_SIDE, _PROBLEMS = 128, 2
_PUBLISHED = {"method": ddir.DDIR(), "delta": 0, "max_iterations": 16}
PUBLISHED = {
    "DDIR, median": _PUBLISHED,
    "DDIR, TV with 5 inner iterations": _PUBLISHED
    | {"denoiser": ddir.TotalVariation(iterations=5)},
}


class Run(NamedTuple):
    """Bytes are for each sample of the data."""

    step: Counts
    steps: int
    set_up: Counts


ANGLES = range(0, 360, 8)
SCANNERS = {
    "parallel": ddir.Radon(32, ANGLES),
    "fan": ddir.Radon(32, ANGLES, source_distance=64),
    "cone": ddir.ConeBeam(32, ANGLES, source_distance=64),
}


def per_step(setup: Setup) -> str:
    columns = "launches", "bytes a sample", "waits"
    return table(
        "What a step asks of a GPU",
        ("path", *columns, "steps", *(f"set-up: {column}" for column in columns)),
        [(name, *_cells(run.step), run.steps, *_cells(run.set_up)) for name, run in _runs(setup)],
        f"Counts, not timings, on {_PROBLEMS} problems of side {setup.size(_SIDE)}: a whole run, "
        "less its set-up, divided by its steps. The loop's own work is included.",
    )


def by_function(setup: Setup) -> str:
    def most(counter: Counter[str]) -> str:
        return "<br>".join(f"{n:.3g} {function}" for function, n in counter.most_common(8))

    rows = [
        (f"{name}: {part}", most(counts.launches_by_function), most(counts.waits_by_function))
        for name, run in _runs(setup)
        for part, counts in (("a step", run.step), ("set-up", run.set_up))
    ]
    return table("Where they come from", ("path", "launches", "waits"), rows, "The eight largest.")


def _runs(setup: Setup) -> list[tuple[str, Run]]:
    works = {name: make(_PROBLEMS, setup.size(_SIDE)) for name, make in PATHS.items()}
    runs = [(name, count(works["blur, circular"], **more)) for name, more in PUBLISHED.items()]
    return runs + [(name, count(work)) for name, work in works.items()]


def _cells(counts: Counts) -> tuple[str, ...]:
    return f"{counts.launches:.0f}", f"{counts.bytes:.0f}", f"{round(counts.waits, 2):g}"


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


def count(work: Work, **options: Any) -> Run:
    with pretend_gpu() as before:
        result = work.run(CUDA, **options | {"max_iterations": 0})[1]
    before.bytes /= work.data.numel()
    if result is None:
        return Run(Counts(), 0, before)
    with pretend_gpu() as whole:
        result = work.run(CUDA, **options)[1]
    assert result is not None
    steps = int(result.iterations.max())  # so steps that were idle count as waste
    whole.bytes /= work.data.numel()
    return Run(whole.beyond(before, steps), steps, before)
