"""Solving pieces: together in a batch or, where one is too large for that, in tiles."""

import functools
import itertools
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.deblur.scene import Piece, Scene
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.memory import Budget
from ddir_torch.batch.results.report import Record, combine_tiles
from ddir_torch.batch.task import Deferred, Solution, Solved, Solver, solved_from
from ddir_torch.batch.transfer import to_device
from ddir_torch.estimation.default import default_fidelity
from ddir_torch.tiling.overlaps import pixels_solved, tiling_for
from ddir_torch.tiling.tile_solver import GAPS, TileSolver
from ddir_torch.tiling.tiles import Tiling, Window, place_of, window_of

Advance = Callable[[float], None]

_PIXELS_IN_THE_CACHE = 2**17
_VALUES_CALIBRATED_WHOLE = 2**20


class Restorer:
    def __init__(self, asked: Deblurring, solver: Solver, budget: Budget) -> None:
        self._asked, self._solver, self._budget = asked, solver, budget
        self._calibrated: tuple[Scene, TileSolver] | None = None  # of the volume now in tiles

    def solve(self, pieces: list[Piece], advance: Advance) -> list[Deferred]:
        if pieces[0].tile or pieces[0].values > self._most_values(pieces[0]):
            return [self._in_tiles(p, lambda part: advance(part / len(pieces))) for p in pieces]
        scenes, start = [piece.scene for piece in pieces], time.perf_counter()
        light = torch.stack([self._light(piece).to(self._solver.device) for piece in pieces])
        result = self._reconstruct(scenes, self._blur(scenes), light)
        batch = solved_from(result, [scene.data_unit for scene in scenes], start)
        return [functools.partial(self._whole, *pair) for pair in zip(pieces, batch, strict=True)]

    def can_split(self, piece: Piece) -> bool:
        if piece.scene.psf is None:
            return False
        smallest = tiling_for(piece.scene.psf, piece.data.shape[:-1], 1)
        return len(smallest) > len(self._tiling(piece))

    def _most_values(self, piece: Piece) -> int:
        return self._budget.room if piece.scene.is_volume else self._budget.values

    def _tiling(self, piece: Piece) -> Tiling:
        most = self._most_values(piece) // piece.scene.encoding.header.colours
        return tiling_for(np.asarray(piece.scene.psf), piece.data.shape[:-1], most)

    def _light(self, piece: Piece, window: Window = ()) -> torch.Tensor:
        if piece.light is not None:
            return piece.light[:, *window]
        return to_device(piece.scene.light(piece.data[window]), self._solver.device)

    def _blur(self, scenes: list[Scene]) -> ddir.Blur:
        scene, psfs = scenes[0], [np.asarray(scene.psf) for scene in scenes]
        psf = psfs[0] if scene.blur.channel_axis is None else np.stack(psfs)
        psf = psf.reshape(psf.shape[-len(scene.shape) :]) if len(psf) == 1 else psf
        if scene.precision is np.float64:  # the rounding of its sum would move a huge offset
            psf = psf / psf.sum(tuple(range(-len(scene.shape), 0)), float, keepdims=True)
        z, y, x = scene.blur.voxel_size
        voxel_size = (z, y, x) if scene.is_volume and z and y and x else None
        blur = ddir.Blur(torch.from_numpy(psf), self._asked.boundary, len(scene.shape), voxel_size)
        return blur.to(self._solver.device)

    def _reconstruct(
        self, scenes: list[Scene], blur: ddir.Blur, light: torch.Tensor, **given: Any
    ) -> ddir.Result:
        """With the camera and the bounds in the unit of the light, and NaN taken for missing."""
        encoding, unit, options = scenes[0].encoding, scenes[0].unit, self._solver.options
        camera: dict[str, Any] = {name: value / unit for name, value in self._asked.camera.items()}
        if camera:
            given.setdefault("fidelity", default_fidelity(noise=ddir.PoissonGaussian(**camera)))
        if options.bounds:
            linear = (b if b is None else encoding.to_linear(np.array(b)) for b in options.bounds)
            given["bounds"] = tuple(b if b is None else float(b) / unit for b in linear)
        solve = functools.partial(
            self._solver.reconstruct, blur, light, unit, [s.data_unit for s in scenes], **given
        )
        if not (gaps := ~light.isfinite()).any():
            return solve()
        result = solve(weights=~gaps * given.get("weights", 1.0))
        return replace(result, faults=result.faults | {GAPS: gaps})

    def _whole(self, piece: Piece, solved: Solved) -> Solution:
        pixels = _blank(piece)
        _fill(pixels, piece.scene, slice(None), solved.on_host())
        return self._solution(piece.scene, pixels, solved.record, solved)

    def _in_tiles(self, piece: Piece, advance: Advance) -> Deferred:
        """A second thread prepares the next tile and blends the last row, beside the solver."""
        scene, tiling, pixels = piece.scene, self._tiling(piece), _blank(piece)
        solve, tiles = self._tile_solver(piece, tiling), list(tiling)
        waiting: deque[Solved] = deque()
        bands = tiling.blend(waiting.popleft().on_host() for _ in tiles)
        records, filling = [], []
        with ThreadPoolExecutor(1) as helper:
            coming = helper.submit(self._light, piece, window_of(tiles[0]))
            for number, tile in enumerate(tiles):
                light = coming.result()
                if number + 1 < len(tiles):
                    coming = helper.submit(self._light, piece, window_of(tiles[number + 1]))
                (window, own), start = place_of(tile, piece.tile), time.perf_counter()
                result = solve(light[None].to(self._solver.device), window)
                [solved] = solved_from(result, [scene.data_unit], start, own)
                waiting.append(solved)
                records.append(solved.record)
                if number == len(tiles) // 2:
                    middle = solved
                if (number + 1) % (len(tiles) // tiling.counts[0]) == 0:
                    filling.append(helper.submit(lambda: _fill(pixels, scene, *next(bands))))
                advance(1 / len(tiles))
        for band in filling:
            band.result()
        record = combine_tiles(records, tiling.coverage)
        return functools.partial(self._solution, scene, pixels, record, middle)

    def _tile_solver(self, piece: Piece, tiling: Tiling) -> TileSolver:
        scene, method = piece.scene, self._solver.options.method or ddir.PreconditionedDDIR()
        if self._calibrated and self._calibrated[0] is scene:
            return self._calibrated[1]
        # A small volume is calibrated whole, unless the device has run out of memory.
        size = pixels_solved(scene.psf, scene.shape) * scene.encoding.header.colours
        is_small = len(tiling) == 1 and size <= _VALUES_CALIBRATED_WHOLE
        solver = TileSolver(
            functools.partial(self._reconstruct, [scene]),
            method if self._solver.is_default_method else None,
            self._blur([scene]),
            lambda window: scene.light(scene.read(window)),
            scene.shape,
            scene.shape if is_small else tiling.tile_shape,
        )
        self._calibrated = (scene, solver) if piece.tile else None
        return solver

    def _solution(
        self, scene: Scene, pixels: np.ndarray, record: Record, shown: Solved
    ) -> Solution:
        psf = scene.psf if shown.psf is None else shown.psf
        return Solution(pixels, record, shown.residuals, psf, scene.blur.voxel_size)


def _blank(piece: Piece) -> np.ndarray:
    """A copy, so that alpha stays. A volume is rounded only once its tiles are blended."""
    dtype = piece.data.dtype
    return piece.data.astype(np.result_type(dtype, np.float32) if piece.scene.is_volume else dtype)


def _fill(pixels: np.ndarray, scene: Scene, band: slice, light: np.ndarray) -> None:
    if scene.is_volume:
        pixels[band, ..., : light.shape[-1]] = scene.encoding.values(light, scene.unit)
        return
    rows = 16 * max(1, _PIXELS_IN_THE_CACHE // (16 * light.shape[1]))
    for channel, start in itertools.product(range(light.shape[-1]), range(0, len(light), rows)):
        part = np.s_[start : start + rows, :, channel : channel + 1]
        pixels[band][part] = scene.encoding.pixels(light[part], scene.unit)
