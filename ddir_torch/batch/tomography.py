"""Reconstructing the slices of scans: sinogram stacks, or raw Data Exchange files."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch import sinograms
from ddir_torch.batch.report import DIRECT
from ddir_torch.batch.settings import describe
from ddir_torch.batch.task import (
    Problem,
    Solution,
    Solver,
    Source,
    float32_unit,
    nearest_power_of_two,
)
from ddir_torch.batch.tomography_settings import Tomography
from ddir_torch.io import exchange, images
from ddir_torch.io.header import Header
from ddir_torch.operators.rotation_axis import find_rotation_axis

_SLICES_FOR_THE_AXIS = 8


@dataclass(frozen=True)
class _Scan:
    stack_shape: tuple[int, ...]
    angles: np.ndarray
    cells: int
    read: Callable[[Sequence[int]], Iterator[np.ndarray]]


class _Geometry(NamedTuple):
    size: int
    angles: tuple[float, ...]
    cells: int
    center: float


class _Kind(NamedTuple):
    geometry: _Geometry
    unit: float  # of the image
    is_masked: bool


class TomographyTask:
    suffixes: tuple[str, ...] = (".tif", ".tiff", ".npy", *exchange.SUFFIXES)

    def __init__(self, asked: Tomography, solver: Solver, max_pixels: int) -> None:
        unused = [
            name
            for name in ("method", "denoiser", "noise_std", "max_iterations")
            if getattr(solver.options, name) is not None
        ]
        if asked.fbp and unused:
            raise ValueError(f"filtered back-projection takes no {' or '.join(unused)}")
        self._asked, self._solver, self._max_pixels = asked, solver, max_pixels
        self._angles = None if asked.angles is None else sinograms.parse_angles(asked.angles)
        self._power = 2 if asked.squared else 1
        self._radon = functools.lru_cache(maxsize=2)(self._make_radon)
        self.notes: list[str] = []
        self.files = [Path(asked.angles)] if isinstance(asked.angles, str | os.PathLike) else []
        self.settings = {"task": "ct", **describe(vars(asked) | {"angles": self._angles})}

    def is_one_input(self, folder: Path) -> bool:
        return False

    def open(self, path: Path) -> Source:
        notes: list[str] = []
        scan = self._open_scan(path, notes)
        center, size = self._asked.center, self._asked.size or scan.cells
        images.check_pixel_limit(len(scan.angles), scan.cells, self._max_pixels)
        images.check_pixel_limit(size, size, self._max_pixels)
        if center is not None and not 0 <= center <= scan.cells - 1:
            raise ValueError(
                f"the axis at cell {center:g} is outside the detector, whose cells run from 0 to "
                f"{scan.cells - 1}; correct --center, or leave it out"
            )
        if self._asked.every >= len(scan.angles):
            raise ValueError(
                f"--every {self._asked.every} leaves one of its {len(scan.angles)} projections"
            )
        output = Header(size, size, np.dtype(np.float32), stack_shape=scan.stack_shape)
        source = Source(output, lambda indices: self._problems(scan, source, indices), notes)
        return source

    def solve(self, problems: list[Problem], advance: Callable[[float], None]) -> list[Solution]:
        kind = problems[0].key
        assert isinstance(kind, _Kind)
        radon, data_unit = self._radon(kind.geometry), kind.unit**self._power
        operator = ddir.SquaredMagnitude(radon) if self._asked.squared else radon
        data = self._solver.tensor([problem.data[..., None] for problem in problems], data_unit)
        masks = [np.asarray(problem.valid)[..., None] for problem in problems]
        if self._asked.fbp:
            solutions = self._back_project(radon, operator, data, kind.unit)
        else:
            noise: dict[str, Any] = (
                {"weights": self._solver.tensor(masks)} if kind.is_masked else {}
            )
            solutions = self._solver(
                operator, data, image_unit=kind.unit, data_unit=data_unit, **noise
            )
        return [
            replace(
                solution,
                pixels=solution.pixels * np.float32(kind.unit),
                record=solution.record | {"masked": int((~mask).sum())},
            )
            for solution, mask in zip(solutions, masks, strict=True)
        ]

    def can_split(self, problem: Problem) -> bool:
        return False

    def picture_before(self, problem: Problem) -> np.ndarray:
        assert isinstance(problem.key, _Kind)
        if self._asked.fbp:
            return problem.data[..., None]
        return self._plain_inverse(problem.data, problem.key.geometry)[..., None]

    def _open_scan(self, path: Path, notes: list[str]) -> _Scan:
        angles = self._angles
        shape: tuple[int, ...]
        if path.suffix.lower() in exchange.SUFFIXES:
            if self._asked.squared:
                raise ValueError("holds raw counts; --squared is for sinograms in TIFF or .npy")
            raw = exchange.read_header(path, with_angles=angles is None)
            shape, projections, cells = (raw.rows,), raw.projections, raw.cells
            angles = angles if raw.angles is None else sinograms.checked_angles(raw.angles)
            read = functools.partial(exchange.read_sinograms, path)
        else:
            header = images.read_header(path)
            if header.samples > 1 and not header.planar:
                raise ValueError(f"has {header.samples} channels, but a sinogram is grey")
            shape = header.stack_shape + ((header.samples,) if header.planar else ())
            projections, cells = header.height, header.width
            read = functools.partial(_read_planes, path, header)
        if angles is None:
            angles = sinograms.AngleRange(0, 180)
            notes.append(f"assumed {projections} even steps from 0° up to 180°; see --angles")
        if isinstance(angles, sinograms.AngleRange):
            angles = angles.angles(projections)
        sinograms.check_angle_count(len(angles), math.prod(shape), projections, cells)
        return _Scan(shape, angles, cells, read)

    def _problems(self, scan: _Scan, source: Source, indices: Sequence[int]) -> Iterator[Problem]:
        used = slice(None, None, self._asked.every)
        center = self._center(scan, source.notes)
        geometry = _Geometry(source.output.height, tuple(scan.angles[used]), scan.cells, center)
        source.geometry.update(center=center, angles=len(geometry.angles), cells=scan.cells)
        for sinogram in scan.read(indices):
            data, valid = sinograms.repair(sinogram[used])
            if not self._solver.is_default_method:
                brightest = np.percentile(np.abs(self._plain_inverse(data, geometry)), 99.9)
                unit = nearest_power_of_two(float(brightest))
            else:
                unit = float32_unit(np.abs(data).max()) ** (1 / self._power)
            # A detector row that is dead throughout gives a slice of zeros.
            kind = _Kind(geometry, unit, is_masked=bool(valid.any() and not valid.all()))
            yield Problem(data, kind, geometry.size**2 + data.size, valid)

    def _center(self, scan: _Scan, notes: list[str]) -> float:
        """The axis, from every angle of the sum of a few slices (which is a sinogram too)."""
        count = math.prod(scan.stack_shape)
        spread = (np.arange(_SLICES_FOR_THE_AXIS) + 0.5) * count / _SLICES_FOR_THE_AXIS
        total, usable = np.zeros((len(scan.angles), scan.cells)), False
        for sinogram in scan.read(sorted({int(row) for row in spread})):
            data, valid = sinograms.repair(sinogram)
            total += np.sqrt(data.clip(min=0)) if self._asked.squared else data
            usable |= bool(valid.any())
        if not usable:
            raise ValueError("has no usable sample; are its flat and dark fields swapped?")
        sinograms.check_not_transposed(total)
        if self._asked.center is not None:
            return self._asked.center
        try:
            center = round(find_rotation_axis(total, scan.angles), 2)
        except ValueError as error:
            raise ValueError(f"{error}; give the axis with --center") from error
        notes.append(f"found the rotation axis at cell {center:.2f}")
        return center

    def _make_radon(self, geometry: _Geometry) -> Any:
        size, angles, cells, center = geometry
        radon = ddir.Radon((size, size), list(angles), detectors=cells, center=center)
        return radon.to(self._solver.device)

    def _line_integrals(self, data: torch.Tensor) -> torch.Tensor:
        return data.clamp(min=0).sqrt() if self._asked.squared else data

    def _plain_inverse(self, sinogram: np.ndarray, geometry: _Geometry) -> np.ndarray:
        data = self._line_integrals(self._solver.tensor([sinogram[..., None]]))
        return self._radon(geometry).fbp(data)[0, 0].cpu().numpy()

    def _back_project(
        self, radon: Any, operator: Any, data: torch.Tensor, unit: float
    ) -> list[Solution]:
        start = time.perf_counter()
        slices = radon.fbp(self._line_integrals(data))
        low, high = self._solver.options.bounds or (None, None)
        slices = slices.clamp(
            -math.inf if low is None else low / unit, math.inf if high is None else high / unit
        )
        residuals = (operator(slices) - data).flatten(1).norm(dim=1).tolist()
        record = {"status": DIRECT, "converged": True, "iterations": 0, "noise_std": None}
        record |= {"delta": None, "tiles": 1, "seconds": (time.perf_counter() - start) / len(data)}
        return [
            Solution(pixels, record | {"residual_norm": residual * unit**self._power})
            for pixels, residual in zip(
                slices.permute(0, 2, 3, 1).cpu().numpy(), residuals, strict=True
            )
        ]


def _read_planes(path: Path, header: Header, indices: Sequence[int]) -> Iterator[np.ndarray]:
    """A sinogram has no colours, so each plane of a page is a slice."""
    pages = images.read_pages(path, header, [index // header.samples for index in indices])
    return (page[..., i % header.samples] for i, page in zip(indices, pages, strict=True))
