"""Deblurring the pages and volumes of image files."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from ddir_torch.batch.deblur.blurs import Blurs, grid_of
from ddir_torch.batch.deblur.restorer import Restorer, unchanged
from ddir_torch.batch.deblur.scene import Piece, Scene, Series, read_page, read_tiles, read_volume
from ddir_torch.batch.deblur.settings import Deblurring
from ddir_torch.batch.deblur.unknown_blur import BlindRestorer
from ddir_torch.batch.memory import BYTES_PER_VALUE, Budget
from ddir_torch.batch.results.layouts import Volumes
from ddir_torch.batch.settings import describe
from ddir_torch.batch.task import Deferred, Problem, Solver, Source
from ddir_torch.batch.transfer import to_device
from ddir_torch.io import images
from ddir_torch.io.encoding import Encoding
from ddir_torch.io.header import Header
from ddir_torch.io.instruments import is_zarr
from ddir_torch.io.limits import Cost, check_size
from ddir_torch.preparation.file_blur import FileBlur
from ddir_torch.preparation.scale import (
    float32_unit,
    nearest_power_of_two,
    peak_of,
    step_beyond_float32,
)
from ddir_torch.tiling.overlaps import pixels_solved, smallest_solved, tiling_for
from ddir_torch.tiling.tiles import Tile, Window

_ROUNDING_NOISE = 12**-0.5
_BRIGHTEST_ENCODED_FLOAT = 16  # white is 1, so a float file far above is on another scale


class DeblurringTask:
    suffixes: tuple[str, ...] = images.INPUT_SUFFIXES

    def __init__(self, asked: Deblurring, solver: Solver, budget: Budget, max_pixels: int) -> None:
        if asked.camera and (not solver.reads_camera or solver.options.noise_std is not None):
            raise ValueError(
                "--gain, --offset and --read-noise set the noise level for the default method; "
                "drop them, or --method and --noise-std"
            )
        self._asked, self._solver, self._budget = asked, solver, budget
        self._max_pixels, self._blurs = max_pixels, Blurs(asked, max_pixels)
        self._restorer = Restorer(asked, solver, budget)
        self.notes, self.files = self._blurs.notes, asked.psf_files
        # Other choices are listed only if made, so that the records of earlier releases match.
        always = {"task": "deblur", "sigma": None, "boundary": asked.boundary}
        self.settings = always | self._blurs.settings | describe(asked.choices)

    def is_one_input(self, folder: Path) -> bool:
        return is_zarr(folder)

    def scenes(self, path: Path) -> list[str]:
        if path.suffix.lower() in images.FORMAT_OF_SUFFIX or not (path.is_file() or path.is_dir()):
            return []
        try:
            return images.scenes(path)
        except (ValueError, OSError):  # it fails by name when it is opened
            return []

    def open(self, path: Path, scene: int = 0) -> Source:
        header = images.read_header(path, scene)
        images.check_limits(header, self._max_pixels)
        encoding = Encoding.of(header, self._asked.gamma, bool(self._asked.camera))
        blur = self._blurs.of(path, header)
        notes, noise_std = [*encoding.notes, *blur.notes], self._solver.options.noise_std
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
        output = header.as_float32() if self._asked.dtype == "float32" else header
        source = Source(
            output,
            functools.partial(self._pages, path, encoding, blur),
            notes,
            order=functools.partial(_at_first_time, header),
            channel_axis=grid_of(header).find("C")
            if blur.channel_axis is None
            else blur.channel_axis,
            may_widen=self._asked.dtype == "auto" and not encoding.is_for_display,
        )
        depth = [] if blur.depth_axis is None else [header.stack_shape[blur.depth_axis]]
        shape = *depth, header.height, header.width
        source = replace(source, warnings=self._over_budget(blur.kernels, shape, header.colours))
        if blur.kernels is None:
            return source
        check_size(
            "with this PSF, the smallest tile",
            smallest_solved(blur.kernels, shape),
            self._max_pixels,
            Cost.SOLVED,
        )
        if blur.depth_axis is None:
            return source
        tiling = tiling_for(blur.kernels, shape, self._budget.planned // header.colours)
        layout = Volumes(output, blur.depth_axis, tiling)
        return replace(
            source,
            problems=functools.partial(self._tiles, path, encoding, blur, layout),
            layout=layout,
            order=lambda part: _at_first_time(header, layout.pages_of(part // len(tiling))[0]),
        )

    def solve(self, problems: list[Problem], advance: Callable[[float], None]) -> list[Deferred]:
        pieces = [problem for problem in problems if isinstance(problem, Piece)]
        if pieces[0].scene.is_skipped:
            note = "left the transmitted light as it is"
            return [functools.partial(unchanged, piece, notes=[note]) for piece in pieces]
        if not self._asked.blind:
            return self._restorer.solve(pieces, advance)
        blind = BlindRestorer(self._restorer, self._asked.psf_size, self._solver.device)
        return blind.solve(pieces, advance)

    def can_split(self, problem: Problem) -> bool:
        assert isinstance(problem, Piece)
        return self._restorer.can_split(problem)

    def picture_before(self, problem: Problem) -> np.ndarray:
        return problem.data

    def _over_budget(
        self, kernels: np.ndarray | None, shape: Sequence[int], colours: int
    ) -> list[str]:
        """What is said before the work, if even the smallest tile takes more than the budget."""
        psf = np.ones((1, 1, 1)) if kernels is None else kernels  # any estimate will need more
        needed = colours * pixels_solved(psf, tiling_for(psf, shape, 1).tile_shape)
        if needed <= self._budget.room:
            return []
        needed_gb, room_gb = (n * BYTES_PER_VALUE / 1e9 for n in (needed, self._budget.room))
        return [
            f"the memory budget of {room_gb:.2g} GB cannot be held: the smallest tile needs "
            f"{'at least' if kernels is None else 'about'} {needed_gb:.2g} GB; for less, crop the "
            "data or the PSF"
        ]

    def _pages(
        self, path: Path, encoding: Encoding, blur: FileBlur, indices: Sequence[int]
    ) -> Iterator[Piece]:
        header = encoding.header
        series_of = functools.lru_cache(1)(functools.partial(self._series, path, header, None))
        for index, page in zip(indices, images.read_pages(path, header, indices), strict=True):
            if header.dtype.kind == "f" and not np.isfinite(page[..., : header.colours]).any():
                where = f" in page {index + 1}" if header.page_count > 1 else ""
                raise ValueError(f"has nothing but NaN or infinite values{where}")
            series = series_of(_at_first_time(header, index))
            scene = self._scene(
                page.shape[:2], page.__getitem__, encoding, blur, index, page, series
            )
            yield self._piece(scene, page)

    def _tiles(
        self, path: Path, encoding: Encoding, blur: FileBlur, layout: Volumes, parts: Sequence[int]
    ) -> Iterator[Piece]:
        header, count, shape = encoding.header, len(layout.tiling), layout.tiling.shape
        series_at = functools.partial(self._series, path, header, layout.depth_axis)
        series_of = functools.lru_cache(1)(series_at)
        for volume, its_parts in groupby(parts, lambda part: part // count):
            pages = layout.pages_of(volume)
            read = functools.partial(read_volume, path, header, pages)
            series = series_of(_at_first_time(header, pages[0]))
            if count == 1:
                data = read(())
                scene = self._scene(shape, data.__getitem__, encoding, blur, pages[0], data, series)
                yield self._piece(scene, data)
                continue
            typical = read(_some_planes(shape[0]))
            scene = self._scene(shape, read, encoding, blur, pages[0], typical, series)
            numbers = [part % count for part in its_parts]
            for tile, data, context in read_tiles(path, header, layout, volume, numbers):
                yield replace(self._piece(scene, data, tile), context=context)

    def _series(self, path: Path, header: Header, depth: int | None, page: int) -> Series | None:
        """The one that starts with this page. Its first, middle and last frames stand for it."""
        time, solver = grid_of(header).find("T"), self._solver
        is_calibrated = solver.reads_camera and solver.options.noise_std is None
        if time is None or not is_calibrated or self._asked.blind:
            return None
        times = _pages_along(header, time, page)
        starts = sorted({times[0], times[len(times) // 2], times[-1]})
        if depth is None:
            frames = [functools.partial(read_page, path, header, start) for start in starts]
            return Series([*frames], np.concatenate([read(()) for read in frames]))
        volumes = [_pages_along(header, depth, start) for start in starts]
        frames = [functools.partial(read_volume, path, header, pages) for pages in volumes]
        typical = [read(_some_planes(header.stack_shape[depth])) for read in frames]
        return Series([*frames], np.concatenate(typical))

    def _scene(
        self,
        shape: tuple[int, ...],
        read: Callable[[Window], np.ndarray],
        encoding: Encoding,
        blur: FileBlur,
        page: int,
        typical: np.ndarray,
        series: Series | None,
    ) -> Scene:
        """`typical` pixels, or all of them, give the scene's scale, unless its series does."""
        header = encoding.header
        colours = (series.typical if series else typical)[..., : header.colours]
        peak = peak_of(colours)
        if encoding.tone and peak > _BRIGHTEST_ENCODED_FLOAT * header.full_scale:
            raise ValueError(
                f"has values up to {peak:.4g}, but {encoding.tone.name} in floats has white at 1; "
                "scale it, or give --gamma none"
            )
        unit = self._unit(peak, header.dtype)
        precision: type = np.float32
        if self._solver.reads_camera and (step := step_beyond_float32(colours)):
            precision, unit = np.float64, float32_unit(step)
        return Scene(
            shape,
            read,
            encoding,
            blur,
            blur.psf_of(header, page),
            precision,
            unit,
            data_unit=unit / encoding.slope(typical),
            psf_source=self._blurs.source(blur, header, page),
            is_rounded=len(shape) == 2
            and encoding.is_for_display
            and self._asked.dtype != "float32",
            is_skipped=blur.channel_of(header, page) in blur.skipped,
            series=series,
        )

    def _piece(self, scene: Scene, data: np.ndarray, tile: Tile | None = None) -> Piece:
        header, tone = scene.encoding.header, scene.encoding.tone
        values = header.colours * pixels_solved(scene.psf, data.shape[:-1])
        has_gaps = data.dtype.kind == "f" and not np.isfinite(data[..., : header.colours]).all()
        light = None
        if tile is None and values <= self._budget.values:
            light = to_device(scene.light(data), self._solver.device)
        encoded = header.colours, scene.precision, scene.unit, tone and tone.light.tobytes()
        key = (
            data.shape,
            encoded,
            scene.blur.key,
            has_gaps,
            scene.is_skipped,
            scene if tile else scene.series,
        )
        return Piece(data, key, values, scene=scene, tile=tile, light=light)

    def _unit(self, peak: float, dtype: np.dtype) -> float:
        if self._solver.reads_camera:
            return float32_unit(peak)
        if dtype.kind != "f":  # the depth in use: 12-bit cameras write 16-bit files
            return 2.0 ** max(8, int(peak).bit_length()) - 1
        return 1.0 if 1 / 8 < peak < 2 else nearest_power_of_two(peak)


def _pages_along(header: Header, axis: int, first: int) -> range:
    stride = math.prod(header.stack_shape[axis + 1 :])
    return range(first, first + stride * header.stack_shape[axis], stride)


def _at_first_time(header: Header, page: int) -> int:
    """The page of the same channel and plane at time 0."""
    if (time := grid_of(header).find("T")) is None:
        return page
    stride = _pages_along(header, time, 0).step
    return page - page // stride % header.stack_shape[time] * stride


def _some_planes(depth: int) -> Window:
    return (slice(depth // 8, None, math.ceil(depth / 4)),)
