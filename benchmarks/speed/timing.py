"""What the parts share: inputs, clocks, the check of equal results, and tables."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from skimage import data as samples
from torch import Tensor
from torch.nn import functional

import ddir_torch as ddir

SIGMA = 1.5
COMPARISON = ("work", "against", "theirs", "ours", "speed-up", "results differ by")
NO_DATA = "skipped: it needs the public data, from --data or DDIR_DATA."


@dataclass(frozen=True)
class Setup:
    device: torch.device
    data: Path | None
    quick: bool

    def size(self, full: int) -> int:
        return max(full // 4, 1) if self.quick else full

    def seconds(self, run: Callable[[], object], budget: float = 1.0) -> float:
        """The best of the runs that fit `budget` seconds. The caller has run it once before."""
        best, deadline = math.inf, time.perf_counter() + (0 if self.quick else budget)
        while best == math.inf or time.perf_counter() < deadline:
            self.wait()
            start = time.perf_counter()
            run()
            self.wait()
            best = min(best, time.perf_counter() - start)
        return best

    def warm_seconds(self, run: Callable[[], object], budget: float = 0.3) -> float:
        run()
        return self.seconds(run, budget)

    def photographs(self, count: int, side: int) -> Tensor:
        """Different pictures, (count, 1, side, side)."""
        pictures = [samples.camera(), samples.coins(), samples.moon(), samples.text()]
        resized = [
            functional.interpolate(
                torch.tensor(picture)[None, None] / 255, side, mode="bilinear", antialias=True
            )
            for picture in pictures
        ]
        turned = [resized[i % 4].rot90(i // 4, (2, 3)) for i in range(count)]
        return torch.cat(turned).to(self.device)

    def wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)


def measured(operator: ddir.Operator, truth: Tensor, level: Any = 0.005) -> tuple[Tensor, Tensor]:
    return ddir.add_noise(operator(truth), level, generator=torch.Generator().manual_seed(0))


def on_every_core(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """NumPy, SciPy, scikit-image and ASTRA release the interpreter's lock, so threads do."""
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(function, items))


def distance(ours: Tensor, theirs: Tensor | ArrayLike) -> float:
    other = torch.as_tensor(theirs).to(ours).reshape(ours.shape)
    return float((ours - other).norm() / other.norm())


def check_equal(ours: Tensor, theirs: Tensor | ArrayLike, tolerance: float) -> str:
    """The relative distance. No time is reported for results that differ."""
    found = distance(ours, theirs)
    if not found <= tolerance:
        raise RuntimeError(f"the results differ by {found:.1e}, and {tolerance:.0e} is allowed")
    return f"{found:.0e}"


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def versus(theirs: float, ours: float) -> tuple[str, str, str]:
    return duration(theirs), duration(ours), f"{theirs / ours:.1f}×"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], note: str) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join(
        [f"## {title}", "", lines[0], "|---" * len(header) + "|", *lines[1:], "", note]
    )
