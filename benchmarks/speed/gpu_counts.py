"""What a step asks of a GPU, as far as that can be counted without one.

`python -m benchmarks.speed.gpu_counts docs/gpu.png` draws the manual's picture.
"""

import copy
import sys
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

import ddir_torch as ddir

from ..default_paths import PATHS, Work
from ..pretend_gpu import CUDA, Counts, pretend_gpu
from .timing import Setup, table

_SIDE, _PROBLEMS = 64, 2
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
        "less its set-up, divided by its steps. The set-up includes the verification.",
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
    with pretend_gpu() as counts:
        work, totals = work._replace(data=work.data.to(CUDA)), []
        # The first call also sends the networks' weights, which later calls find there.
        for given in [options | {"max_iterations": 0}] * 2 + [options]:
            result = work.run(CUDA, **given)[1]
            totals.append(replace(copy.deepcopy(counts), bytes=counts.bytes / work.data.numel()))
    set_up, whole = (after.beyond(before, 1) for before, after in pairwise(totals))
    steps = 0 if result is None else int(result.iterations.max())  # so idle steps count as waste
    return Run(whole.beyond(set_up, steps) if steps else Counts(), steps, set_up)


def draw(path: Path) -> None:
    runs = {name: count(make(_PROBLEMS, _SIDE)) for name, make in PATHS.items()}
    set_up = [run.set_up.launches for run in runs.values()]
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(runs), set_up, label="set-up")
    steps = [run.steps * run.step.launches for run in runs.values()]
    axes.barh(list(runs), steps, left=set_up, label="all steps")
    axes.set(xlabel="launches in one call, for any batch")
    axes.invert_yaxis()
    axes.legend(frameon=False)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
