"""Reconstructing scans: slice by slice, or a cone beam's as one volume."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.ct.angles import parse_angles
from ddir_torch.batch.ct.geometry import Geometry, geometry_of
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.batch.ct.sinograms import Sinograms
from ddir_torch.batch.results.layouts import Volumes
from ddir_torch.batch.results.ledger import input_stamp
from ddir_torch.batch.results.report import DIRECT, Record
from ddir_torch.batch.settings import describe
from ddir_torch.batch.task import Problem, Solution, Solver, Source
from ddir_torch.io import images, scans
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.preparation.scale import float32_unit, nearest_power_of_two
from ddir_torch.preparation.sinograms import Sinogram
from ddir_torch.tiling.tiles import Tiling

# A report holds the others only where they are set, so that older reports stay up to date.
_FIRST_SETTINGS = ("angles", "center", "every", "size", "squared", "fbp")


@dataclass(frozen=True)
class _Kind:
    geometry: Geometry
    unit: float  # of the image
    is_weighted: bool
    weights: np.ndarray = field(compare=False)


class TomographyTask:
    suffixes: tuple[str, ...] = scans.SUFFIXES

    def __init__(self, asked: Tomography, solver: Solver, max_pixels: int) -> None:
        unused = [
            name
            for name in ("method", "denoiser", "noise_std", "max_iterations")
            if getattr(solver.options, name) is not None
        ]
        if asked.fbp and unused:
            raise ValueError(f"filtered back-projection takes no {' or '.join(unused)}")
        self._asked, self._solver, self._max_pixels = asked, solver, max_pixels
        self._power = 2 if asked.squared else 1
        self._angles_for: Callable[[int], np.ndarray] | None
        self._angles_for, angles = (
            (None, None) if asked.angles is None else parse_angles(asked.angles)
        )
        self.notes: list[str] = []
        self.files = [Path(asked.angles)] if isinstance(asked.angles, str | os.PathLike) else []
        chosen = vars(asked) | {"angles": angles, "cone": asked.cone or None}
        for name in ("flats", "darks"):
            paths = asked.field_paths(name)
            if missing := [path for path in paths if not path.exists()]:
                raise ValueError(f"--{name} {missing[0]} does not exist")
            self.files += paths
            chosen[name] = [input_stamp(path) for path in paths] or None
        chosen = {k: v for k, v in chosen.items() if v is not None or k in _FIRST_SETTINGS}
        self.settings = {"task": "ct", **describe(chosen)}

    def is_one_input(self, folder: Path) -> bool:
        fields = self._asked.field_paths("flats") + self._asked.field_paths("darks")
        return scans.holds_projections(folder, fields, self._asked.projections)

    def scenes(self, path: Path) -> list[str]:
        return []

    def open(self, path: Path, scene: int = 0) -> Source:
        scan = Sinograms(path, self._asked, self._angles_for, self._max_pixels)
        count = scan.scan.views.rows
        slices = range(count)[self._asked.chosen_slices()]
        if not slices:
            raise ValueError(f"has slices 0:{count}, and --slices {self._asked.slices} names none")
        geometry = geometry_of(scan, self._asked, slices)
        size, stack = geometry.operator.shape[-1], scan.scan.stack_shape
        images.check_pixel_limit(size, size, self._max_pixels)
        if self._asked.cone or (stack and self._asked.slices):
            stack = (len(slices),)
        output = Header(
            size,
            size,
            np.dtype(np.float32),
            stack_shape=stack,
            stack_axes="Q" * (len(stack) - 1) + "Z" if stack and scan.pixel_size else "",
            voxel_size=VoxelSize(scan.pixel_size if stack else None, *[scan.pixel_size] * 2),
        )

        def problems(indices: Sequence[int]) -> Iterator[Problem]:
            if not self._asked.cone:
                for sinogram in scan.read([slices[index] for index in indices]):
                    yield self._problem(sinogram, geometry)
            elif indices:
                parts = zip(*scan.read(geometry.rows), strict=True)
                volume = Sinogram._make(None if p[0] is None else np.array(p) for p in parts)
                yield self._problem(volume, geometry)

        shape = len(slices), size, size
        whole = Tiling.within(math.prod(shape), shape, shape, (0, 0, 0))
        layout = Volumes(output, 0, whole) if self._asked.cone else None
        return Source(output, problems, scan.notes, geometry.record, layout)

    def solve(self, problems: list[Problem], advance: Callable[[float], None]) -> list[Solution]:
        kinds = [problem.key for problem in problems if isinstance(problem.key, _Kind)]
        geometry, unit = kinds[0].geometry, kinds[0].unit
        scanner = geometry.operator.to(self._solver.device)
        data = self._tensor([problem.data / unit**self._power for problem in problems])
        if self._asked.fbp:
            solutions = self._back_project(scanner, data, unit)
        else:
            solutions = self._solver(
                ddir.SquaredMagnitude(scanner) if self._asked.squared else scanner,
                data,
                image_unit=unit,
                data_unit=unit**self._power,
                weights=self._tensor([k.weights for k in kinds]) if kinds[0].is_weighted else None,
            )
        return [
            replace(
                solution,
                pixels=solution.pixels[geometry.kept] * np.float32(unit),
                record=_doubted(solution.record, geometry.doubts)
                | {"masked": int(np.sum(~np.asarray(problem.valid)))},
            )
            for solution, problem in zip(solutions, problems, strict=True)
        ]

    def can_split(self, problem: Problem) -> bool:
        return False

    def picture_before(self, problem: Problem) -> np.ndarray:
        assert isinstance(problem.key, _Kind)
        geometry = problem.key.geometry
        shown = problem.data if self._asked.fbp else self._plain_inverse(problem.data, geometry)
        return shown[geometry.kept][..., None]

    def _problem(self, sinogram: Sinogram, geometry: Geometry) -> Problem:
        data, valid = sinogram.values, sinogram.valid
        if self._solver.is_default_method:
            unit = float32_unit(np.abs(data).max()) ** (1 / self._power)
        else:
            brightest = np.percentile(np.abs(self._plain_inverse(data, geometry)), 99.9)
            unit = nearest_power_of_two(float(brightest))
        # The published methods, and a noise level that is given, stand for white noise.
        is_white = not self._solver.is_default_method or self._solver.options.noise_std is not None
        weights = valid if is_white else sinogram.weights
        # A detector row that is dead throughout gives a slice of zeros.
        kind = _Kind(geometry, unit, bool(valid.any() and (weights != 1).any()), weights)
        return Problem(data, kind, math.prod(geometry.operator.scene_shape) + data.size, valid)

    def _tensor(self, arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.array(arrays, np.float32)[:, None]).to(self._solver.device)

    def _line_integrals(self, data: torch.Tensor) -> torch.Tensor:
        return data.clamp(min=0).sqrt() if self._asked.squared else data

    def _plain_inverse(self, sinogram: np.ndarray, geometry: Geometry) -> np.ndarray:
        data = self._line_integrals(self._tensor([sinogram]))
        return np.asarray(geometry.operator.fbp(data)[0, 0].cpu())

    def _back_project(self, scanner: Any, data: torch.Tensor, unit: float) -> list[Solution]:
        start = time.perf_counter()
        slices = scanner.fbp(self._line_integrals(data))
        low, high = self._solver.options.bounds or (None, None)
        slices = slices.clamp(
            -math.inf if low is None else low / unit, math.inf if high is None else high / unit
        )
        residuals = (
            (scanner(scanner.add_margins(slices)) ** self._power - data).flatten(1).norm(dim=1)
        )
        record = {"status": DIRECT, "converged": True, "iterations": 0, "noise_std": None}
        record |= {"delta": None, "tiles": 1, "seconds": (time.perf_counter() - start) / len(data)}
        return [
            Solution(pixels, record | {"residual_norm": residual * unit**self._power})
            for pixels, residual in zip(
                slices.movedim(1, -1).cpu().numpy(), residuals.tolist(), strict=True
            )
        ]


def _doubted(record: Record, doubts: list[str]) -> Record:
    if not doubts:
        return record
    status = "doubtful" if record["status"] == "noise_level_reached" else record["status"]
    doubts = [*record.get("doubts", ()), *doubts]
    return record | {"status": status, "converged": False, "doubts": doubts}
