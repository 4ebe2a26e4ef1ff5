"""Which files to read, and where each one's result goes."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ddir_torch.io.images import FORMAT_OF_SUFFIX

PLOT_SUFFIX = ".ddir-plot.png"
_HDF5_RESULT = ".tif"


@dataclass(frozen=True)
class Job:
    input: Path
    output: Path
    name: str  # short, for messages

    @property
    def plot(self) -> Path:
        return self.output.with_name(self.output.name + PLOT_SUFFIX)


@dataclass(frozen=True)
class Plan:
    jobs: list[Job]
    strays: list[Path]  # files in the input folders that are of no known type
    report: Path


def make_plan(
    inputs: Sequence[Path], output: str, suffixes: Collection[str], protected: Sequence[Path]
) -> Plan:
    """Pair inputs with outputs. `protected` files, such as the PSF, are neither of the two."""
    for path in inputs:
        if not path.exists():
            raise ValueError(f"the input {path} does not exist")
    sources = list(dict.fromkeys(_absolute(path) for path in inputs))
    target = _absolute(Path(output))
    names_a_folder = target.is_dir() or output.endswith(("/", os.sep)) or not target.suffix

    if len(sources) == 1 and not sources[0].is_dir() and not names_a_folder:
        if target.suffix.lower() not in FORMAT_OF_SUFFIX:
            raise ValueError(
                f"cannot write {target.suffix} files; end the output with one of "
                f"{' '.join(FORMAT_OF_SUFFIX)}, or with / for a folder"
            )
        report = target.with_name(f"{target.name}.ddir-report.jsonl")
        plan = Plan([Job(sources[0], target, sources[0].name)], [], report)
    elif target.is_file() or (not names_a_folder and target.suffix.lower() in FORMAT_OF_SUFFIX):
        raise ValueError(f"the output {output} names a file, but these inputs need a folder")
    else:
        plan = _mirror(sources, target, suffixes, protected)
    _refuse_to_overwrite([*(job.input for job in plan.jobs), *protected], plan.jobs)
    return plan


def _mirror(
    sources: list[Path], target: Path, suffixes: Collection[str], protected: Sequence[Path]
) -> Plan:
    names: dict[Path, Path] = {}
    strays: list[Path] = []
    left_out = {_identity(path) for path in protected} - {None}
    for source, prefix in zip(sources, _distinct_names(sources), strict=True):
        if not source.is_dir():
            names.setdefault(source, prefix)
            continue
        if _identity(source) == _identity(target):
            raise ValueError(f"the output {target} is an input folder; choose another")
        for path in _walk(source, avoid={_identity(target)}):
            if path.suffix.lower() not in suffixes and not path.is_dir():
                strays.append(path)
            elif _identity(path) not in left_out:
                relative = path.relative_to(source)
                names.setdefault(path, relative if len(sources) == 1 else prefix / relative)
    if not names:
        where = ", ".join(map(str, sources)) or "an empty list of inputs"
        raise ValueError(f"found no {' '.join(suffixes)} file in {where}")

    taken = Counter(str(_result_name(name)).casefold() for name in names.values())
    jobs = []
    for path, name in names.items():
        result = _result_name(name)
        if result != name and taken[str(result).casefold()] > 1:  # a.h5 beside a.tif
            result = name.with_name(name.name + _HDF5_RESULT)
        jobs.append(Job(path, target / result, name.as_posix()))
    return Plan(jobs, strays, target / "ddir-report.jsonl")


def _result_name(name: Path) -> Path:
    return name if name.suffix.lower() in FORMAT_OF_SUFFIX else name.with_suffix(_HDF5_RESULT)


def _distinct_names(sources: list[Path]) -> list[Path]:
    """Each source's own name or, if two share one, the paths below their common folder."""
    if len({source.name.casefold() for source in sources}) == len(sources):
        return [Path(source.name) for source in sources]
    common = os.path.commonpath([source.parent for source in sources])
    return [source.relative_to(common) for source in sources]


def _walk(folder: Path, avoid: set[tuple[int, int] | None]) -> Iterator[Path]:
    """Visible files in name order. Links are followed, but never into a folder above."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name.endswith((PLOT_SUFFIX, "ddir-report.jsonl")):
            continue
        if not path.is_dir():
            yield path
        elif _identity(path) not in (above := avoid | {_identity(folder)}):
            if os.access(path, os.R_OK | os.X_OK):
                yield from _walk(path, above)
            else:
                yield path  # it fails by name, as a bad file does


def _refuse_to_overwrite(inputs: list[Path], jobs: list[Job]) -> None:
    # By inode, which sees through links and case-insensitive file systems.
    input_of = {_identity(path): path for path in inputs}
    for job in jobs:
        for path in (job.output, job.plot):
            if (identity := _identity(path)) and identity in input_of:
                raise ValueError(
                    f"the output {path} would overwrite the input {input_of[identity]}; "
                    "choose another output"
                )


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _absolute(path: Path) -> Path:
    """Resolved, except that a link to a file keeps its own name."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name
