"""Reconstructing scans: slice by slice, or a cone beam's slab by slab."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.ct.angles import parse_angles
from ddir_torch.batch.ct.geometry import Geometry, Part
from ddir_torch.batch.ct.parts import Parts
from ddir_torch.batch.ct.settings import Tomography
from ddir_torch.batch.ct.sinograms import Sinograms
from ddir_torch.batch.memory import Budget
from ddir_torch.batch.results.ledger import input_stamp
from ddir_torch.batch.results.report import DIRECT, Record
from ddir_torch.batch.settings import describe
from ddir_torch.batch.task import Problem, Solution, Solver, Source, solved_from
from ddir_torch.io import scans
from ddir_torch.io.header import Header, VoxelSize
from ddir_torch.preparation.scale import float32_unit, nearest_power_of_two
from ddir_torch.preparation.sinograms import Sinogram
from ddir_torch.solver.back_projection import back_project, line_integrals

# A report holds the others only where they are set, so that older reports stay up to date.
_FIRST_SETTINGS = ("angles", "center", "every", "size", "squared", "fbp")


@dataclass(frozen=True)
class _Kind:
    """What the problems of a batch share, and then what each has for itself."""

    part: Part
    unit: float  # of the image, in attenuation per pixel
    per_pixel: float  # that unit in the output's
    span: float | None  # of a cone's line integrals
    is_weighted: bool
    weights: np.ndarray | None = field(compare=False)
    own_rows: slice = field(compare=False)
    masked: int = field(compare=False)
    doubts: list[str] = field(compare=False)


class TomographyTask:
    suffixes: tuple[str, ...] = scans.SUFFIXES

    def __init__(self, asked: Tomography, solver: Solver, budget: Budget, max_pixels: int) -> None:
        unused = [
            name
            for name in ("method", "denoiser", "noise_std", "max_iterations")
            if getattr(solver.options, name) is not None
        ]
        if asked.fbp and unused:
            raise ValueError(f"filtered back-projection takes no {' or '.join(unused)}")
        self._asked, self._solver, self._max_pixels = asked, solver, max_pixels
        self._budget, self._power = budget, 2 if asked.squared else 1
        self._angles_for: Callable[[int], np.ndarray] | None
        self._angles_for, angles = (
            (None, None) if asked.angles is None else parse_angles(asked.angles, max_pixels)
        )
        self.notes: list[str] = []
        self.files = [Path(asked.angles)] if isinstance(asked.angles, str | os.PathLike) else []
        chosen = vars(asked) | {"angles": angles}
        chosen["beam_hardening"] = asked.hardening_coefficients() or asked.beam_hardening
        for name in ("flats", "darks"):
            paths = asked.field_paths(name)
            if missing := [path for path in paths if not path.exists()]:
                raise ValueError(f"--{name} {missing[0]} does not exist")
            self.files += paths
            chosen[name] = [input_stamp(path) for path in paths] or None
        usual = {one.name: one.default for one in fields(asked) if one.name not in _FIRST_SETTINGS}
        chosen = {k: v for k, v in chosen.items() if k not in usual or v != usual[k]}
        self.settings = {"task": "ct", **describe(chosen)}

    def is_one_input(self, folder: Path) -> bool:
        paths = self._asked.field_paths("flats") + self._asked.field_paths("darks")
        return scans.holds_projections(folder, paths, self._asked.projections)

    def scenes(self, path: Path) -> list[str]:
        return []

    def open(self, path: Path, scene: int = 0) -> Source:
        asked = self._asked
        scan = Sinograms(path, asked, self._angles_for, self._max_pixels)
        count = scan.scan.views.rows
        slices = range(count)[asked.chosen_slices()]
        if not slices:
            raise ValueError(f"has slices 0:{count}, and --slices {asked.slices} names none")
        geometry = Geometry(scan, asked, self._max_pixels)
        span = scan.alignment.survey.span if geometry.cone else None
        del scan.alignment.survey  # every file of a run is opened before the first is solved
        output = self._header(scan, geometry.size, len(slices))
        parts = Parts(scan, geometry, slices, output, self._budget, asked.fbp)
        per_pixel = 1 / (scan.setup.pixel_size or 1) if asked.units == "mm" else 1

        def problems(indices: Sequence[int]) -> Iterator[Problem]:
            for part, sinogram, own_rows in parts.read(indices):
                unit, weights = self._unit(part, sinogram.values), self._weights(sinogram)
                masked = int(np.sum(~sinogram.valid[own_rows]))
                own = weights, own_rows, masked, scan.alignment.doubts
                kind = _Kind(part, unit, per_pixel, span, weights is not None, *own)
                data = (sinogram.values / unit**self._power).astype(np.float32)
                del sinogram  # or it would stay while the part is solved
                yield Problem(data, kind, parts.values(part), together=part.operator.least_block())

        record = geometry.record | scan.record | {"units": asked.units}
        if geometry.cone:
            rows = geometry.slab(slices.start, slices.stop).rows
            record["rows"] = [rows.start, rows.stop]
        return Source(output, problems, scan.notes, record, parts.layout, parts.warnings())

    def solve(self, problems: list[Problem], advance: Callable[[float], None]) -> list[Solution]:
        kinds = [problem.key for problem in problems if isinstance(problem.key, _Kind)]
        first, data = kinds[0], self._tensor([problem.data for problem in problems])
        scanner = first.part.operator.to(self._solver.device)
        solve = self._back_project if self._asked.fbp else self._iterate
        return [
            replace(
                solution,
                pixels=solution.pixels * np.float32(first.unit * first.per_pixel),
                record=_doubted(solution.record, kind.doubts) | {"masked": kind.masked},
            )
            for solution, kind in zip(solve(scanner, data, kinds), kinds, strict=True)
        ]

    def can_split(self, problem: Problem) -> bool:
        return False

    def picture_before(self, problem: Problem) -> np.ndarray:
        kind = problem.key
        assert isinstance(kind, _Kind)
        if self._asked.fbp and problem.data.ndim == 2:
            return problem.data[..., None]
        return self._plain_inverse(kind.part, problem.data)[..., None] * kind.unit * kind.per_pixel

    def _header(self, scan: Sinograms, size: int, slices: int) -> Header:
        stack, pixel = scan.scan.stack_shape, scan.setup.pixel_size
        if scan.setup.is_cone or (stack and self._asked.slices):
            stack = (slices,)
        pixel = pixel and 1000 * pixel
        depth = pixel and pixel * scan.alignment.row_binning / self._asked.bin
        return Header(
            size,
            size,
            np.dtype(np.float32),
            stack_shape=stack,
            stack_axes="Q" * (len(stack) - 1) + "Z" if stack and pixel else "",
            voxel_size=VoxelSize(depth if stack else None, pixel, pixel),
        )

    def _unit(self, part: Part, data: np.ndarray) -> float:
        if self._solver.is_default_method:
            return float(float32_unit(np.abs(data).max()) ** (1 / self._power))
        brightest = np.percentile(np.abs(self._plain_inverse(part, data)), 99.9)
        return nearest_power_of_two(float(brightest))

    def _weights(self, sinogram: Sinogram) -> np.ndarray | None:
        # A detector row that is dead throughout gives a slice of zeros.
        if self._asked.fbp or not sinogram.valid.any():
            return None
        # The published methods, and a noise level that is given, stand for white noise.
        is_white = not self._solver.is_default_method or self._solver.options.noise_std is not None
        weights = sinogram.valid if is_white else sinogram.weights
        return weights.astype(np.float32) if (weights != 1).any() else None

    def _tensor(self, arrays: Sequence[Any]) -> torch.Tensor:
        batch = arrays[0][None] if len(arrays) == 1 else np.array(arrays)
        return torch.from_numpy(batch[:, None]).to(self._solver.device, torch.float32)

    def _plain_inverse(self, part: Part, sinogram: np.ndarray) -> np.ndarray:
        data = line_integrals(self._tensor([sinogram]), self._asked.squared)
        return np.asarray(part.operator.fbp_of_any_arc(data)[0, 0].cpu())

    def _iterate(self, scanner: Any, data: torch.Tensor, kinds: list[_Kind]) -> list[Solution]:
        first, start = kinds[0], time.perf_counter()
        units = [first.unit**self._power] * len(data)
        result = self._solver.reconstruct(
            ddir.SquaredMagnitude(scanner) if self._asked.squared else scanner,
            data,
            first.unit * first.per_pixel,
            units,
            weights=self._tensor([kind.weights for kind in kinds]) if first.is_weighted else None,
        )
        solved = solved_from(result, units, start, (first.own_rows,))
        return [Solution(s.on_host(), s.record, s.residuals, support=s.support) for s in solved]

    def _back_project(self, scanner: Any, data: torch.Tensor, kinds: list[_Kind]) -> list[Solution]:
        first, start = kinds[0], time.perf_counter()
        low, high = (
            None if bound is None else bound / (first.unit * first.per_pixel)
            for bound in self._solver.options.bounds or (None, None)
        )
        window = self._asked.filter or "ramp"
        span = first.span and first.span / first.unit
        images, faults, norms = back_project(
            scanner, data, window, (low, high), self._asked.squared, span
        )
        record = {"status": DIRECT, "converged": True, "iterations": 0, "noise_std": None}
        record |= {"delta": None, "tiles": 1, "seconds": (time.perf_counter() - start) / len(data)}
        record |= {"method": f"filtered back-projection ({window})"}
        solutions = []
        for index, pixels in enumerate(images.movedim(1, -1).cpu().numpy()):
            counts = {name: int(at[index, first.own_rows].sum()) for name, at in faults.items()}
            norm = None if norms is None else float(norms[index]) * first.unit**self._power
            own = {"residual_norm": norm, "faults": {name: n for name, n in counts.items() if n}}
            solutions.append(Solution(pixels, record | own))
        return solutions


def _doubted(record: Record, doubts: list[str]) -> Record:
    if not doubts:
        return record
    status = "doubtful" if record["status"] == "noise_level_reached" else record["status"]
    doubts = [*record.get("doubts", ()), *doubts]
    return record | {"status": status, "converged": False, "doubts": doubts}
