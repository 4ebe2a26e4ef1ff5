"""The report's records, and the summary of a run. docs/files.md describes every field."""

import json
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddir_torch.io import plain
from ddir_torch.solver.result import Status

REPORT_VERSION = 1
FAILED = "failed"
DIRECT = "direct"  # filtered back-projection: nothing to converge
UNCHANGED = "unchanged"  # no blur was found to remove
FIXED_COUNT = "fixed_count"  # Richardson–Lucy, which has no stopping rule
PLAN_FIELDS = ("method", "prior", "noise_model", "psf")
_MOST_NAMES_LISTED = 20

Record = dict[str, Any]


def read_report(path: Path) -> Iterator[Record]:
    """The records of a report or a journal, with the fields that earlier releases lacked."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            try:
                record = json.loads(line)
            except ValueError:
                continue  # cut short by a kill, before its output appeared
            version = record.get("version") if isinstance(record, dict) else None
            if version != REPORT_VERSION:
                raise ValueError(
                    f"{path} has a record of version {version}, and this release reads version "
                    f"{REPORT_VERSION}; upgrade ddir-torch or choose another output"
                )
            added: Record = {"faults": {}, "doubts": [], "estimates": {}, "clipped": None}
            added |= {"verified": False, "blank": False}
            added |= dict.fromkeys((*PLAN_FIELDS, "saved_psf", "saved_support"))
            yield record | {name: record.get(name, value) for name, value in added.items()}


def combine(parts: list[Record]) -> Record:
    """One outcome for the pages of a stack or the tiles of a page. The worst status stands."""

    def sentences(name: str) -> list[str]:
        return list(dict.fromkeys(text for part in parts for text in part.get(name, ())))

    def values(name: str) -> list[float]:
        return [part[name] for part in parts if part.get(name) is not None]

    def names(name: str) -> str | None:
        return "; ".join(dict.fromkeys(p[name] for p in parts if p.get(name))) or None

    verified = [part for part in parts if part.get("verified")]
    estimates = [part["estimates"] for part in parts if part.get("estimates")]

    worst = max(parts, key=lambda part: (not part["converged"], part["iterations"]))
    return {
        "status": worst["status"],
        "converged": worst["converged"],
        "iterations": max(values("iterations")),
        "noise_std": statistics.median(values("noise_std")) if values("noise_std") else None,
        "delta": math.hypot(*values("delta")) if values("delta") else None,
        "residual_norm": math.hypot(*values("residual_norm")) if values("residual_norm") else None,
        **{name: names(name) for name in PLAN_FIELDS},
        "estimates": estimates[0]
        if estimates and all(e == estimates[0] for e in estimates)
        else {},
        "verified": bool(verified),
        "blank": bool(verified) and all(part["blank"] for part in verified),
        "clipped": sum(values("clipped")),
        "faults": dict(sum((Counter(part.get("faults")) for part in parts), Counter())),
        "doubts": sentences("doubts"),
        "notes": sentences("notes"),
        "masked": sum(values("masked")),
        "tiles": max(values("tiles")),
        "seconds": sum(values("seconds")),
    }


def combine_tiles(tiles: list[Record], coverage: float) -> Record:
    """The outcome of a page or volume whose pixels lie in `coverage` tiles on average."""
    record = combine(tiles) | {"tiles": sum(tile["tiles"] for tile in tiles)}
    for name in ("delta", "residual_norm"):
        record[name] = record[name] and record[name] / math.sqrt(coverage)
    return record


def processing_of(record: Record) -> dict[str, str]:
    """How a result was made, for a file that can say so. Each channel has its own estimates."""
    task = {"deblur": "deconvolved", "ct": "reconstructed"}[record["settings"]["task"]]
    said = {"processing": task, "software": f"ddir-torch {record['release']}"}
    said |= {
        name: str(record[name])
        for name in (*PLAN_FIELDS, "verified", "iterations", "status")
        if record[name]
    }
    said |= {"doubts": "; ".join(record["doubts"])} if record["doubts"] else {}
    channels = defaultdict(list)
    for page in record["pages"]:
        channels[page["position"].get("C")].append(page)
    for channel, pages in channels.items():
        for name, estimate in combine(pages)["estimates"].items():
            key = name if channel is None else f"{name}, channel {channel}"
            said[key] = ", ".join(f"{value:.6g}" for value in np.ravel(estimate["value"]))
    return said | {"settings": json.dumps(record["settings"])}


def counted(faults: dict[str, int]) -> str:
    """Such as "12 hot pixels, 1 NaN pixel"."""
    return ", ".join(
        f"{count} {name.removesuffix('s') if count == 1 else name}"
        for name, count in faults.items()
    )


def outcome(record: Record, unit: str = "page") -> str:
    """What became of one input, in a line. Each of the record's `pages` is one `unit`."""
    if record["status"] == FAILED:
        return f"failed: {record['error']}"
    pages = f"{len(record['pages'])} {unit}s, " if len(record["pages"]) > 1 else ""
    doubts = f"; doubtful: {'; '.join(record['doubts'])}" if record["doubts"] else ""
    if record["status"] in (DIRECT, UNCHANGED):
        done = "filtered back-projection" if record["status"] == DIRECT else "left unchanged"
        return f"{pages}{done}{doubts}"
    if record["status"] == FIXED_COUNT:
        return f"{pages}{record['iterations']} steps of Richardson–Lucy"
    stop = f"stopped {'by' if pages or record['tiles'] > 1 else 'at'} iteration"
    status = Status[record["status"].upper()]
    reason = "" if status == Status.DOUBTFUL and doubts else f": {status.description}"
    return f"{pages}{stop} {record['iterations']}{reason} (noise {record['noise_std']:.3g}){doubts}"


@dataclass(frozen=True)
class FileReport:
    """A record for each input of a run. Printing it gives the summary."""

    records: list[Record]
    up_to_date: int  # how many of the records an earlier run made
    path: Path

    @property
    def failed(self) -> list[Record]:
        return [record for record in self.records if record["status"] == FAILED]

    @property
    def not_converged(self) -> list[Record]:
        """The inputs that have an output, but one that deserves a look."""
        return [r for r in self.records if r["status"] != FAILED and not r["converged"]]

    def __str__(self) -> str:
        done = len(self.records) - self.up_to_date - len(self.failed)
        to_check = f"; {len(self.not_converged)} to check" if self.not_converged else ""
        lines = [
            f"{done} done, {self.up_to_date} already up to date, {len(self.failed)} failed"
            f"{to_check}. Report: {self.path}"
        ]
        lines += _listed([f"{r['name']} failed: {r['error']}" for r in self.failed])
        doubted = [record for record in self.not_converged if record["doubts"]]
        lines += _listed([f"{r['name']} is doubtful: {'; '.join(r['doubts'])}" for r in doubted])
        names_by_status = defaultdict(list)
        for record in self.not_converged:
            if not record["doubts"]:
                names_by_status[Status[record["status"].upper()]].append(record["name"])
        for status, names in names_by_status.items():
            flags = "--max-iterations, " if status == Status.ITERATION_LIMIT else ""
            lines.append(
                f"{len(names)} did not converge ({status.description}): {status.remedy} "
                f"({flags}--noise-std)"
            )
            lines += _listed(names)
        return "\n".join(map(plain, lines))


def _listed(items: list[str]) -> list[str]:
    rest = len(items) - _MOST_NAMES_LISTED
    more = [f"and {rest} more, named in the report"] if rest > 0 else []
    return [f"  {item}" for item in items[:_MOST_NAMES_LISTED] + more]
