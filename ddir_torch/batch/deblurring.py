"""Deblurring the pages of image files, whole or in tiles."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch import tiles
from ddir_torch.batch.memory import Budget
from ddir_torch.batch.report import combine
from ddir_torch.batch.settings import Deblurring, describe, named_errors
from ddir_torch.batch.task import (
    Problem,
    Solution,
    Solver,
    Source,
    float32_unit,
    nearest_power_of_two,
)
from ddir_torch.batch.tile_solver import TileSolver
from ddir_torch.io import images
from ddir_torch.io.header import Header, to_file_type
from ddir_torch.io.psf import read_psf

_ROUNDING_NOISE = 12**-0.5


class _Kind(NamedTuple):
    shape: tuple[int, int, int]
    colours: int
    unit: float


class DeblurringTask:
    suffixes: tuple[str, ...] = tuple(images.FORMAT_OF_SUFFIX)

    def __init__(self, asked: Deblurring, solver: Solver, budget: Budget, max_pixels: int) -> None:
        self._solver, self._budget, self._max_pixels = solver, budget, max_pixels
        psf, self.notes = _kernel(asked, max_pixels)
        self._blur = ddir.Blur(psf.float(), asked.boundary).to(solver.device)
        self._overlap = 32 + 2 * max(psf.shape)
        self.settings = {
            "task": "deblur",
            "sigma": asked.sigma,
            "psf": None if asked.psf is None else describe(psf.float()),
            "boundary": asked.boundary,
        }

    def open(self, path: Path) -> Source:
        header = images.read_header(path)
        images.check_pixel_limit(header.height, header.width, self._max_pixels)
        notes, noise_std = [], self._solver.options.noise_std
        if header.dtype.kind != "f" and noise_std is not None and noise_std < _ROUNDING_NOISE:
            notes.append(
                f"a noise deviation of {noise_std:g} is below the rounding of a {header.dtype} "
                "file; its unit is the file's grey level, not the 0–1 scale"
            )
        if header.planar and header.extras:
            notes.append(
                "its tags say colour planes with alpha, so the last plane is left as it is; "
                "if the planes are pages, save it with photometric='minisblack'"
            )
        return Source(header, lambda indices: self._problems(path, header, indices), notes)

    def solve(self, problems: list[Problem], advance: Callable[[float], None]) -> list[Solution]:
        kind = problems[0].key
        assert isinstance(kind, _Kind)
        if problems[0].values > self._budget.values:
            return [self._solve_in_tiles(problem.data, kind, advance) for problem in problems]
        data = self._solver.tensor([p.data[..., : kind.colours] for p in problems], kind.unit)
        solutions = self._solver(self._blur, data, image_unit=kind.unit, data_unit=kind.unit)
        return [
            replace(solution, pixels=_assemble(p.data, [(slice(None), solution.pixels)], kind))
            for p, solution in zip(problems, solutions, strict=True)
        ]

    def can_split(self, problem: Problem) -> bool:
        assert isinstance(problem.key, _Kind)
        smallest = problem.key.colours * self._smallest_tile_side**2
        return min(problem.values, self._budget.values) > smallest

    def picture_before(self, problem: Problem) -> np.ndarray:
        return problem.data

    @property
    def _smallest_tile_side(self) -> int:
        return 3 * self._overlap

    def _problems(self, path: Path, header: Header, indices: Sequence[int]) -> Iterator[Problem]:
        for index, page in zip(indices, images.read_pages(path, header, indices), strict=True):
            colours = page[..., : header.colours]
            peak = max(abs(float(colours.min())), abs(float(colours.max())))
            if not math.isfinite(peak):
                where = f" in page {index + 1}" if header.page_count > 1 else ""
                count = np.count_nonzero(~np.isfinite(colours))
                raise ValueError(f"has {count} NaN or infinite value(s){where}; fill them in first")
            kind = _Kind(header.page_shape, header.colours, self._unit(peak, header.dtype))
            yield Problem(page, kind, colours.size)

    def _unit(self, peak: float, dtype: np.dtype) -> float:
        if self._solver.is_default_method:
            return float32_unit(peak)
        if dtype.kind != "f":  # the depth in use: 12-bit cameras write 16-bit files
            return 2.0 ** max(8, int(peak).bit_length()) - 1
        return 1.0 if 1 / 8 < peak < 2 else nearest_power_of_two(peak)

    def _solve_in_tiles(
        self, page: np.ndarray, kind: _Kind, advance: Callable[[float], None]
    ) -> Solution:
        area = self._budget.values // kind.colours
        side = max(math.isqrt(area), area // min(page.shape[:2]), self._smallest_tile_side)
        rows, columns = (tiles.spans(length, side, self._overlap) for length in page.shape[:2])
        solve = TileSolver(self._solver, self._blur, page[..., : kind.colours], kind.unit, side)
        parts: list[Solution] = []

        def solved_tiles() -> Iterator[np.ndarray]:
            for row, column in itertools.product(rows, columns):
                tile = solve(row.pixels, column.pixels)
                parts.append(replace(tile, pixels=np.empty(0)))
                advance(1 / (len(rows) * len(columns)))
                yield tile.pixels

        pixels = _assemble(page, tiles.blend(rows, columns, solved_tiles()), kind)
        record = combine([part.record for part in parts]) | {"tiles": len(parts)}
        covered = len(parts) * len(rows[0].share) * len(columns[0].share)
        for name in ("delta", "residual_norm"):  # count the overlaps once
            record[name] *= math.sqrt(page.shape[0] * page.shape[1] / covered)
        return Solution(pixels, record, parts[len(parts) // 2].residuals)


def _kernel(asked: Deblurring, max_pixels: int) -> tuple[torch.Tensor, list[str]]:
    if asked.sigma is not None:
        return ddir.gaussian_psf(asked.sigma), []
    from ddir_torch.preparation.psf import prepare_psf  # SciPy is slow to import

    notes: list[str] = []
    is_file = isinstance(asked.psf, str | os.PathLike)
    with named_errors(f"the PSF {asked.psf}" if is_file else "the PSF"):
        if isinstance(asked.psf, str | os.PathLike):
            measured, notes = read_psf(Path(asked.psf), asked.psf_name, max_pixels)
        else:
            measured = np.asarray(
                asked.psf.detach().cpu() if torch.is_tensor(asked.psf) else asked.psf
            )
        psf, changes = prepare_psf(measured)
    notes += changes
    return torch.from_numpy(psf), [f"PSF: {'; '.join(notes)}"] if notes else []


def _assemble(
    page: np.ndarray, bands: Iterable[tuple[slice, np.ndarray]], kind: _Kind
) -> np.ndarray:
    """The page with its colours replaced, in its own type. Alpha stays as it is."""
    pixels = page.copy()
    for rows, band in bands:
        for channel in range(kind.colours):
            values = band[..., channel] * np.float64(kind.unit)
            pixels[rows, :, channel] = to_file_type(values, page.dtype)
    return pixels
