"""What the pipeline needs from deblurring or tomography, and the solving they share."""

import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.report import Record
from ddir_torch.batch.settings import SolverOptions
from ddir_torch.fidelity.noise import NoiseModel
from ddir_torch.io.header import Header


@dataclass(frozen=True)
class Problem:
    """One page or sinogram. Problems with equal keys can share a batch."""

    data: np.ndarray
    key: Hashable
    values: int  # what it takes of the memory budget
    valid: np.ndarray | None = None


@dataclass(frozen=True)
class Solution:
    pixels: np.ndarray  # (height, width, samples), in the output's type
    record: Record
    residuals: np.ndarray | None = None  # at each iteration, in units of delta


@dataclass(frozen=True)
class Source:
    """An input whose header has been checked."""

    output: Header
    problems: Callable[[Sequence[int]], Iterator[Problem]]  # reads the pages with these indices
    notes: list[str] = field(default_factory=list)
    geometry: dict[str, Any] = field(default_factory=dict)


class Task(Protocol):
    suffixes: tuple[str, ...]
    settings: dict[str, Any]
    notes: list[str]

    def open(self, path: Path) -> Source: ...

    def solve(self, problems: list[Problem], advance: Callable[[float], None]) -> list[Solution]:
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

    @property
    def is_default_method(self) -> bool:
        """It takes any scale and weights photon noise; the others expect a 0–1 scale."""
        return isinstance(self.options.method, ddir.PreconditionedDDIR | None)

    def photon_weights(self, noise: NoiseModel, data: torch.Tensor) -> torch.Tensor | None:
        """The weights that `reconstruct` would use, had it fitted this noise itself."""
        return noise.weights(data) if self.is_default_method and not noise.is_white else None

    def tensor(self, arrays: Sequence[np.ndarray], unit: float = 1.0) -> torch.Tensor:
        """(H, W, C) arrays as one float32 batch on the device."""
        batch = np.empty((len(arrays), arrays[0].shape[2], *arrays[0].shape[:2]), np.float32)
        for target, array in zip(batch, arrays, strict=True):
            np.divide(np.moveaxis(array, -1, 0), np.float64(unit), out=target)
        return torch.from_numpy(batch).to(self.device)

    def __call__(
        self,
        operator: Any,
        data: torch.Tensor,
        *,
        image_unit: float,
        data_unit: float,
        weights: torch.Tensor | None = None,
        noise_std: torch.Tensor | float | None = None,
        initial: torch.Tensor | None = None,
    ) -> list[Solution]:
        """Solve a batch. The solutions' pixels are (H, W, C), float32, and in `image_unit`s."""
        options, start = self.options, time.perf_counter()
        if options.noise_std is not None:
            noise_std = options.noise_std / data_unit
        low, high = (None if b is None else b / image_unit for b in options.bounds or (None, None))
        result = ddir.reconstruct(
            operator,
            data,
            noise_std=noise_std,
            weights=weights,
            initial=initial,
            method=options.method,
            denoiser=options.denoiser,
            bounds=None if low is None and high is None else (low, high),
            max_iterations=options.max_iterations,
            history=self.history,
        )
        images = result.image.permute(0, 2, 3, 1).cpu().numpy()
        seconds = (time.perf_counter() - start) / len(data)
        solutions = []
        for index, image in enumerate(images):
            status = ddir.Status(int(result.status[index]))
            if status == ddir.Status.NOT_FINITE:
                raise ValueError(f"the result is {status.description}; {status.remedy}")
            iterations, delta = int(result.iterations[index]), float(result.delta[index])
            record = {
                "status": status.name.lower(),
                "converged": bool(result.converged[index]),
                "iterations": iterations,
                "noise_std": float(result.noise_std[index]) * data_unit,
                "delta": delta * data_unit,
                "residual_norm": float(result.residual_norm[index]) * data_unit,
                "masked": 0,
                "tiles": 1,
                "seconds": seconds,
            }
            residuals = None
            if result.history is not None and delta > 0:
                norms = result.history.residual_norm[index, : iterations + 1]
                residuals = norms.cpu().numpy() / delta
            solutions.append(Solution(image, record, residuals))
        return solutions


def nearest_power_of_two(value: float, exponent_step: int = 1) -> float:
    """Units come in few sizes, so that similar pages share one, and with it a batch."""
    return 2.0 ** (exponent_step * round(math.log2(value) / exponent_step)) if value > 0 else 1.0


def float32_unit(peak: float) -> float:
    """1, unless the values are so large or small that their squares would leave float32."""
    return 1.0 if 2**-20 < peak < 2**20 else nearest_power_of_two(peak, 8)
