"""Run the paper's experiments, and write tables and figures."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile

import torch

from ..atomic import atomic_write
from . import figures, paper
from .markdown import report
from .sweeps import DETAILS, Row, sweep
from .tables import write_csv

_QUICK_SHRINK, _QUICK_LEVELS, _QUICK_ITERATIONS = 4, 2, 20


def reproduce(
    output: str | PathLike[str],
    experiments: Sequence[str] | None = None,
    *,
    quick: bool = False,
    device: torch.device | str = "cpu",
    progress: bool = False,
) -> list[Row]:
    """Write NAME.csv, NAME.md and figures for each experiment into `output`; return the CSV rows.

    The experiments are "deblur", "comparison" and "phase_ct"; by default all are run.
    `quick` runs small images, two noise levels and few steps, and writes NAME-quick.*. It shows
    that everything works; its figures cannot be compared with the paper's.
    """
    experiments = list(paper.EXPERIMENTS) if experiments is None else experiments
    names = [experiments] if isinstance(experiments, str) else list(dict.fromkeys(experiments))
    for name in names:
        if name not in paper.EXPERIMENTS:
            raise ValueError(
                f"there is no experiment {name!r}; choose from {', '.join(paper.EXPERIMENTS)}"
            )
    folder = Path(output)
    if folder.is_file():
        raise ValueError(f"the output {folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=folder).close()  # a folder that cannot be written fails before the work
    table = []
    for name in names:
        experiment = paper.EXPERIMENTS[name](_QUICK_SHRINK if quick else 1)
        rows = _run(name, experiment, quick, torch.device(device), progress)
        stem = f"{name}-quick" if quick else name
        numbers = [{key: row[key] for key in row if key not in DETAILS} for row in rows]
        write_csv(numbers, folder / f"{stem}.csv")
        pictures = _draw(folder, stem, rows)
        with atomic_write(folder / f"{stem}.md") as file:
            file.write(report(experiment.description, numbers, pictures).encode())
        table += numbers
    return table


def _run(
    name: str, experiment: paper.Experiment, quick: bool, device: torch.device, progress: bool
) -> list[Row]:
    keys = {
        f"{name}: {method}, {setting}": (method, setting) for method, setting in experiment.runs
    }
    limit = {"max_iterations": _QUICK_ITERATIONS} if quick else {}
    rows = sweep(
        experiment.operator.to(device),
        {image: values.to(device) for image, values in experiment.images.items()},
        experiment.levels[: _QUICK_LEVELS if quick else None],
        {
            label: {**entry, **limit} if isinstance(entry, Mapping) else entry
            for label, entry in zip(keys, experiment.runs.values(), strict=True)
        },
        details=True,
        progress=progress,
    )
    published, joined = paper.published(name), []
    for row in rows:
        method, setting = keys[row["method"]]
        theirs = published[row["image"], row["relative_noise"], method]
        joined.append(
            {"experiment": name, "quick": quick, "setting": setting, **row, "method": method}
            | {f"published_{measure}": value for measure, value in theirs.items()}
        )
    return joined


def _draw(folder: Path, stem: str, rows: list[Row]) -> list[str]:
    pictures = []
    for image in dict.fromkeys(row["image"] for row in rows):
        chosen = [row for row in rows if row["image"] == image]
        for draw in (figures.pictures, figures.curves):
            pictures.append(f"{stem}-{image}-{draw.__name__}.png")
            with atomic_write(folder / pictures[-1]) as file:
                draw(f"{stem}: {image}", chosen).savefig(file, format="png")
    return pictures
