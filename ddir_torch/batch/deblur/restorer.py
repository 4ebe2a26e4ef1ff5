"""Solving pieces: together in a batch or, where one is too large for that, in tiles."""

import functools
import itertools
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from ddir_torch.batch.deblur.scene import Piece, Scene, tiling_for
from ddir_torch.batch.deblur.scene_solver import SceneSolver
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.deblur.tile_solver import TileSolver
from ddir_torch.batch.memory import Budget
from ddir_torch.batch.results.report import Record, combine_tiles
from ddir_torch.batch.task import Deferred, Solution, Solved, Solver
from ddir_torch.batch.transfer import to_device
from ddir_torch.tiling.tiles import Tile, Tiling, Window, window_of

Advance = Callable[[float], None]

_PIXELS_IN_THE_CACHE = 2**17


class Restorer:
    def __init__(self, asked: Deblurring, solver: Solver, budget: Budget) -> None:
        self._asked, self._solver, self._budget = asked, solver, budget
        self._calibrated: tuple[Scene, TileSolver] | None = None  # of the volume now in tiles

    def solve(self, pieces: list[Piece], advance: Advance) -> list[Deferred]:
        if pieces[0].tile or pieces[0].values > self._most_values(pieces[0]):
            return [self._in_tiles(p, lambda part: advance(part / len(pieces))) for p in pieces]
        solver = SceneSolver(self._asked, self._solver, [piece.scene for piece in pieces])
        light = torch.stack([self._light(piece).to(self._solver.device) for piece in pieces])
        batch = solver.solve(solver.blur(self._asked.boundary), light)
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
        light = piece.scene.encoding.light(piece.data[window], piece.scene.unit)
        return to_device(light, self._solver.device)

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
                solved = solve(light.to(self._solver.device), *_place(tile, piece.tile))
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
        if self._calibrated and self._calibrated[0] is piece.scene:
            return self._calibrated[1]
        solver = TileSolver(
            SceneSolver(self._asked, self._solver, [piece.scene]), tiling.tile_shape
        )
        self._calibrated = (piece.scene, solver) if piece.tile else None
        return solver

    def _solution(
        self, scene: Scene, pixels: np.ndarray, record: Record, shown: Solved
    ) -> Solution:
        psf = scene.psf if shown.psf is None else shown.psf
        return Solution(pixels, record, shown.residuals, psf, scene.blur.voxel_size)


def _place(tile: Tile, outer: Tile | None) -> tuple[Window, Window]:
    """Where a tile of a piece lies in the scene, and its part that no other tile counts."""
    if outer is None:
        return window_of(tile), tuple(span.own for span in tile)
    window, own = [], []
    for span, around in zip(tile, outer, strict=True):
        start = span.pixels.start
        window.append(slice(around.pixels.start + start, around.pixels.start + span.pixels.stop))
        low = max(span.own.start, around.own.start - start)
        own.append(slice(low, max(low, min(span.own.stop, around.own.stop - start))))
    return tuple(window), tuple(own)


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
