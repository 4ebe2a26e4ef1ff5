"""The report's records, and the summary of a run. docs/files.md describes every field."""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ddir_torch.io import plain
from ddir_torch.solver.result import Status

REPORT_VERSION = 1
FAILED = "failed"
DIRECT = "direct"  # filtered back-projection: nothing to converge
_MOST_NAMES_LISTED = 20

Record = dict[str, Any]


def combine(parts: list[Record]) -> Record:
    """One outcome for the pages of a stack or the tiles of a page. The worst status stands."""

    def values(name: str) -> list[float]:
        return [part[name] for part in parts if part[name] is not None]

    worst = max(parts, key=lambda part: (not part["converged"], part["iterations"]))
    return {
        "status": worst["status"],
        "converged": worst["converged"],
        "iterations": max(values("iterations")),
        "noise_std": statistics.median(values("noise_std")) if values("noise_std") else None,
        "delta": math.hypot(*values("delta")) if values("delta") else None,
        "residual_norm": math.hypot(*values("residual_norm")),
        "masked": sum(values("masked")),
        "tiles": max(values("tiles")),
        "seconds": sum(values("seconds")),
    }


def outcome(record: Record) -> str:
    """What became of one input, in a line."""
    if record["status"] == FAILED:
        return f"failed: {record['error']}"
    pages = f"{len(record['pages'])} pages, " if len(record["pages"]) > 1 else ""
    if record["status"] == DIRECT:
        return f"{pages}filtered back-projection"
    stop = f"stopped {'by' if pages or record['tiles'] > 1 else 'at'} iteration"
    reason = Status[record["status"].upper()].description
    return f"{pages}{stop} {record['iterations']}: {reason} (noise {record['noise_std']:.3g})"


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
        lines = [
            f"{done} done, {self.up_to_date} already up to date, {len(self.failed)} failed. "
            f"Report: {self.path}"
        ]
        lines += _listed([f"{r['name']} failed: {r['error']}" for r in self.failed])
        names_by_status = defaultdict(list)
        for record in self.not_converged:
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
