"""Solving pieces: together in a batch or, where one is too large for that, in tiles."""

import functools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import ddir_torch as ddir
from ddir_torch.batch.deblur.scene import Piece, Scene, Series
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.memory import Budget
from ddir_torch.batch.results.report import UNCHANGED, Record, combine_tiles
from ddir_torch.batch.settings import describe, digest
from ddir_torch.batch.task import Deferred, Solution, Solved, Solver, solved_from
from ddir_torch.batch.transfer import thread_on, to_device
from ddir_torch.estimation.default import default_fidelity
from ddir_torch.io.rounding import bands_of
from ddir_torch.tiling.calibration import Calibration, calibrate
from ddir_torch.tiling.gaps import GAPS, faded_into, interpolated
from ddir_torch.tiling.overlaps import pixels_solved, tiling_for
from ddir_torch.tiling.tile_solver import TileSolver, with_context
from ddir_torch.tiling.tiles import Tile, Tiling, Window, place_of, window_of

Advance = Callable[[float], None]

_VALUES_CALIBRATED_WHOLE = 2**20


class Restorer:
    def __init__(self, asked: Deblurring, solver: Solver, budget: Budget) -> None:
        self._asked, self._solver, self._budget = asked, solver, budget
        self._calibrated: tuple[Scene, TileSolver] | None = None  # of the volume now in tiles
        self._series: tuple[Series, Calibration] | None = None  # likewise

    def solve(self, pieces: list[Piece], advance: Advance) -> list[Deferred]:
        if pieces[0].tile or pieces[0].values > self._most_values(pieces[0]):
            return [self._in_tiles(p, lambda part: advance(part / len(pieces))) for p in pieces]
        scenes, start = [piece.scene for piece in pieces], time.perf_counter()
        light = torch.stack([self._light(piece).to(self._solver.device) for piece in pieces])
        blur = self._blur(scenes)
        given = self._shared_in_series(pieces[0])
        if self._solver.is_watched:  # the count of iterations is not known, so the shares shrink
            given["callback"] = lambda k, _: advance(0.1 * 0.9 ** (k - 1))
        result = self._reconstruct(scenes, blur, light, **given)
        if GAPS in result.faults:
            sides = blur.psf.shape[-blur.spatial_ndim :]
            image = faded_into(interpolated(light), result.image, ~result.faults[GAPS], sides)
            result = replace(result, image=image)
        batch = solved_from(result, [s.data_unit for s in scenes], start, (), scenes[0].unit)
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
        clipped = _fill(pixels, piece.scene, slice(None), solved.on_host())
        return _solution(piece.scene, pixels, solved.record | {"clipped": clipped}, solved)

    def _in_tiles(self, piece: Piece, advance: Advance) -> Deferred:
        """A second thread prepares the next tile and blends the last row, beside the solver."""
        scene, tiling, pixels = piece.scene, self._tiling(piece), _blank(piece)
        solver, tiles = self._tile_solver(piece, tiling), list(tiling)
        checkpoints = piece.checkpoints if len(tiles) > 1 else None
        kind = digest(repr([tiling.counts, describe(scene.psf)]).encode())
        waiting: deque[Solved] = deque()
        bands = tiling.blend(waiting.popleft().on_host() for _ in tiles)
        records, filling, saving, resumed, support = [], [], [], 0, None
        with thread_on(self._solver.device) as helper:
            coming = helper.submit(self._light, piece, window_of(tiles[0]))
            for number, tile in enumerate(tiles):
                light, key = coming.result(), f"{kind}-{number}"
                if number + 1 < len(tiles):
                    coming = helper.submit(self._light, piece, window_of(tiles[number + 1]))
                is_middle = number == len(tiles) // 2  # always solved, for its history and PSF
                solved = None if is_middle or not checkpoints else Solved.load(checkpoints, key)
                resumed += solved is not None
                if solved is None:
                    solved = self._tile(solver, piece, tile, light)
                    if checkpoints:
                        saving.append(helper.submit(solved.save, checkpoints, key))
                waiting.append(solved)
                records.append(solved.record)
                if solved.support is not None:
                    if support is None:
                        support = np.zeros((*tiling.shape, 1), bool)
                    own = tuple(span.own for span in tile)
                    support[window_of(tile)][own] = solved.support[own]
                if is_middle:
                    middle = solved
                if (number + 1) % (len(tiles) // tiling.counts[0]) == 0:
                    filling.append(helper.submit(lambda: _fill(pixels, scene, *next(bands))))
                advance(1 / len(tiles))
        for saved in saving:
            saved.result()
        record = combine_tiles(records, tiling.coverage)
        record["clipped"] = sum(band.result() for band in filling)
        record["notes"] += [f"{resumed} of {len(tiles)} tiles were done"] * bool(resumed)
        return functools.partial(_solution, scene, pixels, record, middle._replace(support=support))

    def _tile(self, solver: TileSolver, piece: Piece, tile: Tile, light: torch.Tensor) -> Solved:
        (kept, own), start = place_of(tile, piece.tile), time.perf_counter()
        window = kept
        if piece.context is not None and light.shape[1:] == piece.data.shape[:-1]:  # not cut again
            window = with_context(kept, piece.scene.shape)
            light = torch.from_numpy(piece.scene.light(piece.context))
        result = solver(light[None].to(self._solver.device), window, kept)
        return solved_from(result, [piece.scene.data_unit], start, own, piece.scene.unit)[0]

    def _tile_solver(self, piece: Piece, tiling: Tiling) -> TileSolver:
        scene, method = piece.scene, self._solver.options.method or ddir.PreconditionedDDIR()
        if self._calibrated and self._calibrated[0] is scene:
            return self._calibrated[1]
        found = self._calibrate(scene, tiling, [scene.read], **self._shared_in_series(piece))
        shared = self._shared(found)
        if self._solver.is_default_method and method.contrast is None:
            shared["method"] = replace(method, contrast=found.contrast)
        solve = functools.partial(self._reconstruct, [scene], **shared)
        blur = self._blur([scene])
        solver = TileSolver(solve, self._solver.is_default_method, blur, scene.shape, found)
        self._calibrated = (scene, solver) if piece.tile else None
        return solver

    def _shared_in_series(self, piece: Piece) -> dict[str, Any]:
        if (series := piece.scene.series) is None:
            return {}
        if self._series is None or self._series[0] is not series:
            self._series = series, self._calibrate(piece.scene, self._tiling(piece), series.frames)
        return self._shared(self._series[1])

    def _shared(self, found: Calibration) -> dict[str, Any]:
        verify = found.is_verified if self._plan_decides else self._solver.options.verify
        return {"fidelity": found.fidelity, "verify": verify}

    @property
    def _plan_decides(self) -> bool:
        """Whether to verify, which it must not do tile by tile: a blank one looks faint."""
        return self._solver.is_default_method and self._solver.options.verify is None

    def _calibrate(
        self,
        scene: Scene,
        tiling: Tiling,
        frames: list[Callable[[Window], np.ndarray]],
        **given: Any,
    ) -> Calibration:
        # Small scenes are calibrated whole, unless the device has run out of memory.
        size = len(frames) * pixels_solved(scene.psf, scene.shape) * scene.encoding.header.colours
        is_small = len(tiling) == 1 and size <= _VALUES_CALIBRATED_WHOLE
        return calibrate(
            functools.partial(self._reconstruct, [scene], **given),
            self._blur([scene]),
            [functools.partial(_light_in, scene, read) for read in frames],
            scene.shape,
            None if is_small else tiling.tile_shape,
            asks_plan=self._plan_decides,
        )


def unchanged(piece: Piece, **fields: Any) -> Solution:
    """The piece as it came, with these `fields` in its record."""
    record: Record = {"status": UNCHANGED, "converged": True, "iterations": 0, "tiles": 1}
    record |= dict.fromkeys(("noise_std", "delta", "residual_norm"))
    record |= {"faults": {}, "doubts": [], "masked": 0, "seconds": 0.0, **fields}
    return Solution(piece.data, record, None, piece.scene.psf, piece.scene.blur.voxel_size)


def _light_in(scene: Scene, read: Callable[[Window], np.ndarray], window: Window) -> np.ndarray:
    return scene.light(read(window))


def _solution(scene: Scene, pixels: np.ndarray, record: Record, shown: Solved) -> Solution:
    psf, source = scene.psf, scene.psf_source
    if shown.psf is not None and not np.allclose(shown.psf, np.asarray(psf)):
        psf, source = shown.psf, f"{source}, and then corrected from the data"
    return Solution(
        pixels, record | {"psf": source}, shown.residuals, psf, scene.blur.voxel_size, shown.support
    )


def _blank(piece: Piece) -> np.ndarray:
    """A copy, so that alpha stays."""
    dtype = piece.data.dtype
    return piece.data.astype(dtype if piece.scene.is_rounded else np.result_type(dtype, np.float32))


def _fill(pixels: np.ndarray, scene: Scene, band: slice, light: np.ndarray) -> int:
    """Returns how many values were clipped."""
    if not scene.is_rounded:
        pixels[band, ..., : light.shape[-1]] = scene.encoding.values(light, scene.unit)
        return 0
    clipped = 0
    for part in bands_of(light):
        clipped += scene.encoding.count_clipped(light[part], scene.unit)
        pixels[band][part] = scene.encoding.pixels(light[part], scene.unit)
    return clipped
