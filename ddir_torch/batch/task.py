"""What the pipeline needs from deblurring or tomography, and the solving they share."""

import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.auto.baseline import RICHARDSON_LUCY, USUAL_STEPS, richardson_lucy_result
from ddir_torch.batch.discovery import Reader
from ddir_torch.batch.results.layouts import Layout
from ddir_torch.batch.results.report import FIXED_COUNT, Record
from ddir_torch.batch.results.spool import Checkpoints
from ddir_torch.batch.settings import SolverOptions
from ddir_torch.batch.transfer import to_host
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.tiling.tiles import Window


@dataclass(frozen=True)
class Problem:
    """What gives one part of an output. Problems with equal keys can share a batch."""

    data: np.ndarray
    key: Hashable
    values: int  # what it takes of the memory budget
    valid: np.ndarray | None = None
    together: int = 1  # so many are worth solving at once, if the memory allows
    checkpoints: Checkpoints | None = None  # for a long solve; the pipeline adds them


@dataclass(frozen=True)
class Solution:
    pixels: np.ndarray  # as the source's layout describes them
    record: Record
    residuals: np.ndarray | None = None  # at each iteration, in units of delta
    psf: np.ndarray | None = None  # (C, ...), for the plot and to be saved
    voxel_size: VoxelSize = field(default_factory=VoxelSize)
    support: np.ndarray | None = None  # as `pixels` but with one sample, if it was verified


Deferred = Callable[[], Solution]  # finished on the writer's thread, while the next batch is solved


class Solved(NamedTuple):
    image: torch.Tensor  # (C, ...), on the device
    record: Record
    residuals: np.ndarray | None
    psf: np.ndarray | None  # (C or 1, ...), if it was corrected
    support: np.ndarray | None = None  # (..., 1), on the host

    def on_host(self) -> np.ndarray:
        """The image as (..., C)."""
        return np.moveaxis(to_host(self.image), 0, -1)

    def save(self, checkpoints: Checkpoints, key: object) -> None:
        support = {} if self.support is None else {"support": self.support}
        checkpoints.save(key, {"image": to_host(self.image), **support}, self.record)

    @classmethod
    def load(cls, checkpoints: Checkpoints, key: object) -> "Solved | None":
        """Without its history and PSF."""
        if (stored := checkpoints.load(key)) is None:
            return None
        arrays, record = stored
        return cls(torch.from_numpy(arrays["image"]), record, None, None, arrays.get("support"))


@dataclass(frozen=True)
class Source:
    """An input whose header has been checked."""

    output: Header
    problems: Callable[[Sequence[int]], Iterator[Problem]]  # reads the parts with these indices
    notes: list[str] = field(default_factory=list)
    geometry: dict[str, Any] = field(default_factory=dict)
    layout: Layout | None = None  # by default, each part is a page
    warnings: list[str] = field(default_factory=list)  # notes that are said before the work
    order: Callable[[int], Any] | None = None  # a key that sorts parts of one batch side by side
    channel_axis: int | None = None  # of the stack; each channel may have a PSF of its own
    may_widen: bool = False  # whether it becomes float32 if its integers cannot hold the result


class Task(Reader, Protocol):
    settings: dict[str, Any]
    notes: list[str]

    def open(self, path: Path, scene: int = 0) -> Source: ...

    def solve(
        self, problems: list[Problem], advance: Callable[[float], None]
    ) -> Sequence[Solution | Deferred]:
        """Solve a batch. A long solve may pass each fraction that it finishes to `advance`."""

    def can_split(self, problem: Problem) -> bool:
        """Whether a smaller memory budget would make this problem take less."""

    def picture_before(self, problem: Problem) -> np.ndarray:
        """What a plot shows beside the result."""


@dataclass(frozen=True)
class Solver:
    """`reconstruct` with a run's options, on data divided by a `unit` of the file's values."""

    options: SolverOptions
    device: torch.device
    history: bool
    is_watched: bool = False  # whether progress is wanted after each iteration

    @property
    def is_default_method(self) -> bool:
        """It takes any scale and weights photon noise; the others expect a 0–1 scale."""
        return isinstance(self.options.method, ddir.PreconditionedDDIR | None)

    @property
    def reads_camera(self) -> bool:
        """Whether the method calibrates as the default one does, on any scale."""
        return self.is_default_method or self.options.method == RICHARDSON_LUCY

    def reconstruct(
        self,
        operator: Any,
        data: torch.Tensor,
        image_unit: float,
        data_units: Sequence[float],
        **arguments: Any,
    ) -> ddir.Result:
        """`ddir.reconstruct` with the run's options, and with `arguments` over them."""
        options = self.options
        low, high = (None if b is None else b / image_unit for b in options.bounds or (None, None))
        if options.noise_std is not None:
            arguments["noise_std"] = np.divide(options.noise_std, data_units).tolist()
        of_run: dict[str, Any] = {
            "method": options.method,
            "denoiser": options.denoiser,
            "bounds": None if low is None and high is None else (low, high),
            "max_iterations": options.max_iterations,
            "history": self.history,
            "verify": options.verify,
        }
        arguments = of_run | arguments
        if options.method != RICHARDSON_LUCY:
            return ddir.reconstruct(operator, data, **arguments)
        arguments["method"], steps = None, options.max_iterations or USUAL_STEPS
        steps = arguments.get("iterations", steps)
        return richardson_lucy_result(ddir.reconstruct, operator, data, steps, **arguments)


def solved_from(
    result: ddir.Result,
    data_units: Sequence[float],
    start: float,
    counted: Window = (),
    light_unit: float | None = None,
) -> list[Solved]:
    """Each problem's part of a result, timed from `start`. Faults are counted in `counted`.

    `light_unit` is that of the camera's estimates, if a tone curve sets it apart from the noise's.
    """
    numbers = {
        name: getattr(result, name).tolist()
        for name in ("status", "converged", "iterations", "noise_std", "delta", "residual_norm")
    }
    faults = {
        name: _window(mask, counted).flatten(1).count_nonzero(1).tolist()
        for name, mask in result.faults.items()
    }
    doubts = {cause: at.tolist() for cause, at in result.doubts.items()}
    seconds = (time.perf_counter() - start) / len(data_units)
    supports = None if result.support is None else result.support.any(1)[..., None].cpu().numpy()
    is_blank, is_verified = result.is_blank.tolist(), torch.zeros_like(result.converged)
    for choice, rows in result.plan.items():
        is_verified |= rows & choice.is_verified
    verified = is_verified.tolist()
    solved = []
    for index, (unit, plan) in enumerate(zip(data_units, result.describe(), strict=True)):
        record = {name: values[index] for name, values in numbers.items()}
        status, residuals = ddir.Status(record["status"]), None
        if status == ddir.Status.NOT_FINITE:
            raise ValueError(f"the result is {status.description}; {status.remedy}")
        if result.history is not None and record["delta"] > 0:
            norms = result.history.residual_norm[index, : record["iterations"] + 1]
            residuals = norms.cpu().numpy() / record["delta"]
        record |= {name: record[name] * unit for name in ("noise_std", "delta", "residual_norm")}
        record |= {
            "status": status.name.lower(),
            "faults": {name: counts[index] for name, counts in faults.items() if counts[index]},
            "doubts": [cause for cause, at in doubts.items() if at[index]],
            "masked": 0,
            "tiles": 1,
            "seconds": seconds,
            **plan,
            "verified": verified[index],
            "blank": is_blank[index],
            "estimates": {n: _scaled(x, light_unit or unit) for n, x in plan["estimates"].items()},
        }
        if plan["method"] == RICHARDSON_LUCY:
            record |= {"status": FIXED_COUNT, "converged": True, "residual_norm": None}
        psf = None if result.psf is None else result.psf[index].cpu().numpy()
        support = None if supports is None else supports[index]
        solved.append(Solved(result.image[index], record, residuals, psf, support))
    return solved


def _scaled(estimate: Record, unit: float) -> Record:
    factor = unit if estimate["in_data_units"] else 1
    value, error = estimate["value"], estimate["error"]
    return {
        "value": np.multiply(value, factor).tolist(),
        "error": None if error is None else np.multiply(error, factor).tolist(),
    }


def _window(mask: torch.Tensor, window: Window) -> torch.Tensor:
    """A mask's axis of length 1 stands for all of that axis."""
    lengths = mask.shape[2:]
    return mask[:, :, *(s if n > 1 else slice(None) for s, n in zip(window, lengths, strict=False))]
