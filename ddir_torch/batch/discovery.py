"""Which files to read, and where each one's result goes."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from ddir_torch.batch.results.report import read_report
from ddir_torch.io import instruments
from ddir_torch.io.images import FORMAT_OF_SUFFIX, OUTPUT_FORMATS, unpacked_name
from ddir_torch.io.saved_psf import SAVED_PSF_SUFFIXES

PLOT_SUFFIX = ".ddir-plot.png"
# What may be saved beside a result, by its field in a `Job`: its name in a folder, and its formats.
_EXTRAS = {
    "psf": (".ddir-psf.tif", SAVED_PSF_SUFFIXES),
    "support": (".ddir-support.tif", (".tif", ".tiff", ".npy", ".fits", ".png", ".zarr", ".h5")),
}
_REPORT = "ddir-report.jsonl"
_OTHER_RESULT = ".tif"  # for an HDF5 file, or a folder that is one input
_INSTRUMENTS_RESULT = ".ome.tif"

_Identity = tuple[int, int] | None


class Reader(Protocol):
    """What a task takes for its inputs."""

    suffixes: tuple[str, ...]
    files: list[Path]  # those of its settings, such as the PSF: neither inputs nor outputs

    def is_one_input(self, folder: Path) -> bool: ...

    def scenes(self, path: Path) -> list[str]:
        """The names of a file's separate images. With two or more, each has its own output."""


@dataclass(frozen=True)
class Job:
    input: Path
    output: Path
    name: str  # short, for messages
    psf: Path | None = None  # where to save the PSF
    support: Path | None = None  # likewise
    scene: int = 0

    @property
    def plot(self) -> Path:
        return self.output.with_name(self.output.name + PLOT_SUFFIX)

    @property
    def saved(self) -> dict[str, Path | None]:
        """By their fields in the report."""
        return {"saved_psf": self.psf, "saved_support": self.support}


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    report: Path
    strays: list[Path] = field(default_factory=list)  # files of no known type
    results: list[Path] = field(default_factory=list)  # made from files of the same input folder


def make_plan(inputs: Sequence[Path], output: str, reader: Reader, **saved: str | None) -> Plan:
    """Pair inputs with outputs. `saved` says where the `psf` and the `support` go."""
    for path in inputs:
        if not path.exists():
            raise ValueError(f"the input {path} does not exist")
    sources = list(dict.fromkeys(_absolute(path) for path in inputs))
    target, names_a_folder = _absolute(Path(output)), _names_a_folder(output)

    if len(sources) == 1 and not names_a_folder and _is_one_input(sources[0], reader):
        if len(scenes := reader.scenes(sources[0])) > 1:
            raise ValueError(
                f"the output {output} names a file, but the {len(scenes)} scenes of "
                f"{sources[0].name} need a folder, such as -o {sources[0].stem}/"
            )
        if target.suffix.lower() not in OUTPUT_FORMATS:
            raise ValueError(
                f"cannot write {target.suffix} files; end the output with one of "
                f"{' '.join(OUTPUT_FORMATS)}, or with / for a folder"
            )
        report = target.with_name(f"{target.name}.{_REPORT}")
        plan = Plan([Job(sources[0], target, sources[0].name)], report)
    elif target.is_file() or (not names_a_folder and target.suffix.lower() in OUTPUT_FORMATS):
        raise ValueError(f"the output {output} names a file, but these inputs need a folder")
    else:
        plan = _mirror(sources, target, reader)
    for kind, name in saved.items():
        if name is not None:
            plan = replace(plan, jobs=_with_saved(plan.jobs, kind, name))
    _refuse_to_overwrite([*(job.input for job in plan.jobs), *reader.files], plan.jobs)
    return plan


def _names_a_folder(name: str) -> bool:
    if Path(name).suffix.lower() == ".zarr":  # a shell completes it with a slash
        return False
    return Path(name).is_dir() or name.endswith(("/", os.sep)) or not Path(name).suffix


def _is_one_input(path: Path, reader: Reader) -> bool:
    return not path.is_dir() or reader.is_one_input(path)


def _mirror(sources: list[Path], target: Path, reader: Reader) -> Plan:
    names: dict[Path, Path] = {}
    strays: list[Path] = []
    results: list[Path] = []
    left_out = {_identity(path) for path in reader.files} - {None}
    for source, prefix in zip(sources, _distinct_names(sources), strict=True):
        if _identity(source) == _identity(target):
            raise ValueError(f"the output {target} is an input folder; choose another")
        if _is_one_input(source, reader):
            names.setdefault(source, prefix)
            continue
        found = list(_walk(source, left_out | {_identity(target)}, reader.is_one_input))
        made_here = _results_within(source, [p for p in found if p.name.endswith(_REPORT)])
        for path in found:
            if path.name.endswith((_REPORT, PLOT_SUFFIX, *(end for end, _ in _EXTRAS.values()))):
                continue
            if path in made_here:
                results.append(path)
            elif unpacked_name(path).suffix.lower() not in reader.suffixes and not path.is_dir():
                strays.append(path)
            elif _identity(path) not in left_out:
                relative = path.relative_to(source)
                names.setdefault(path, relative if len(sources) == 1 else prefix / relative)
    if not names:
        where = ", ".join(map(str, sources)) or "an empty list of inputs"
        raise ValueError(f"found no {' '.join(reader.suffixes)} file in {where}")

    taken = Counter(str(_result_name(name)).casefold() for name in names.values())
    jobs = []
    for path, name in names.items():
        result = _result_name(name)
        if result != name and taken[str(result).casefold()] > 1:  # a.h5 beside a.tif
            is_ome = name.suffix.lower() in instruments.FORMAT_OF_SUFFIX
            result = name.with_name(name.name + (_INSTRUMENTS_RESULT if is_ome else result.suffix))
        if len(scenes := reader.scenes(path)) < 2:
            jobs.append(Job(path, target / result, name.as_posix()))
            continue
        suffix = ".ome.zarr" if result.suffix == ".zarr" else _INSTRUMENTS_RESULT
        folder = target if sources == [path] else target / f"{name}.scenes"
        for number, label in enumerate(_file_names(scenes)):
            output = folder / (label + suffix)
            jobs.append(Job(path, output, f"{name.as_posix()}/{label}", scene=number))
    return Plan(jobs, target / _REPORT, strays, results)


def _results_within(folder: Path, reports: list[Path]) -> set[Path]:
    """The files that these reports say were made from other files in the folder."""
    made = set()
    for report in reports:
        with suppress(ValueError, OSError):  # not a report that we can read
            for record in read_report(report):
                output, namesake = report.parent / record["output"], folder / record["name"]
                # If the folder has been moved or copied, only the input's name still holds.
                is_moved = namesake != output and namesake.exists()
                is_from_here = Path(record["input"]).is_relative_to(folder) or is_moved
                if record["output_stamp"] and is_from_here:
                    made |= {output, *(Path(record[f"saved_{kind}"] or "") for kind in _EXTRAS)}
    return made


def _with_saved(jobs: list[Job], kind: str, name: str) -> list[Job]:
    place, flag, (ending, suffixes) = _absolute(Path(name)), f"--save-{kind} {name}", _EXTRAS[kind]

    def saving(job: Job, path: Any) -> Job:
        return replace(job, **{kind: path})

    if _names_a_folder(name):
        return [saving(job, place / (job.name + ending)) for job in jobs]
    if len(jobs) > 1:
        raise ValueError(f"{flag} names a file, but {len(jobs)} inputs need a folder")
    if place.suffix.lower() not in suffixes:
        raise ValueError(f"end {flag} with one of {' '.join(suffixes)}")
    if place in (jobs[0].output, *jobs[0].saved.values()):
        raise ValueError(f"{flag} is the output itself, or its PSF; choose another name")
    return [saving(jobs[0], place)]


def _result_name(name: Path) -> Path:
    name = unpacked_name(name)
    if kind := instruments.FORMAT_OF_SUFFIX.get(name.suffix.lower()):
        return name if kind == "zarr" else name.with_suffix(_INSTRUMENTS_RESULT)
    return name if name.suffix.lower() in FORMAT_OF_SUFFIX else name.with_suffix(_OTHER_RESULT)


def _file_names(scenes: list[str]) -> list[str]:
    """Safe on any file system, and numbered if that makes some alike."""
    names = [re.sub(r"[^\w+-]+", "_", scene)[:100].strip("_") for scene in scenes]
    if all(names) and len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{number}-{name}" for number, name in enumerate(names, 1)]


def _distinct_names(sources: list[Path]) -> list[Path]:
    """Each source's own name or, if two share one, the paths below their common folder."""
    if len({source.name.casefold() for source in sources}) == len(sources):
        return [Path(source.name) for source in sources]
    common = os.path.commonpath([source.parent for source in sources])
    return [source.relative_to(common) for source in sources]


def _walk(folder: Path, avoid: set[_Identity], is_leaf: Callable[[Path], bool]) -> Iterator[Path]:
    """Visible files in name order. Links are followed, but never into a folder above."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not path.is_dir():
            yield path
        elif _identity(path) not in (above := avoid | {_identity(folder)}):
            if os.access(path, os.R_OK | os.X_OK) and not is_leaf(path):
                yield from _walk(path, above, is_leaf)
            else:
                yield path  # one input; if it may not be read, it fails by name


def _refuse_to_overwrite(inputs: list[Path], jobs: list[Job]) -> None:
    # By inode, which sees through links and case-insensitive file systems.
    input_of = {_identity(path): path for path in inputs}
    stores = {
        parent: path
        for path in inputs
        for parent in path.absolute().parents
        if parent.suffix == ".zarr"
    }
    input_of |= {_identity(store): path for store, path in stores.items()}
    for job in jobs:
        for path in filter(None, (job.output, job.plot, *job.saved.values())):
            if (identity := _identity(path)) and identity in input_of:
                raise ValueError(
                    f"the output {path} would overwrite the input {input_of[identity]}; "
                    "choose another output"
                )


def _identity(path: Path) -> _Identity:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _absolute(path: Path) -> Path:
    """Resolved, except that a link to a file keeps its own name."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name
