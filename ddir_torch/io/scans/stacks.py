"""Scans in image files: stacks of sinograms, and stacks or folders of projections."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from ddir_torch.io import images
from ddir_torch.io.header import Header
from ddir_torch.io.scans.scan import Frames, Scan, Setup

SUFFIXES = (".tif", ".tiff", ".npy")
_LEAST_SERIES = 0.75  # of a folder's pictures; with fewer, their names say nothing


def read_sinograms(path: Path) -> Scan:
    """Each page is one detector row's (angles, cells)."""
    header = _grey_header(path)
    shape = header.stack_shape + ((header.samples,) if header.planar else ())

    def read(rows: Sequence[int], frames: Sequence[int]) -> np.ndarray:
        pages = images.read_pages(path, header, [row // header.samples for row in rows])
        return np.stack(
            [page[frames, :, row % header.samples] for row, page in zip(rows, pages, strict=True)]
        )

    rows = header.page_count * header.samples
    views = Frames(header.height, rows, header.width, header.dtype, read)
    return Scan(views, shape, setup=_setup(header))


def read_projections(paths: Sequence[Path]) -> Scan:
    """Each page of each file is one picture of (rows, cells)."""
    headers = []
    for path in paths:
        try:
            headers.append(header := _grey_header(path))
        except ValueError as error:
            raise ValueError(f"{path.name} {error}" if len(paths) > 1 else str(error)) from error
        first = headers[0]
        if (header.height, header.width) != (first.height, first.width):
            raise ValueError(
                f"{paths[0].name} is {first.height}×{first.width} but {path.name} is "
                f"{header.height}×{header.width}; keep one scan in a folder"
            )

    starts = np.cumsum([0, *(header.page_count * header.samples for header in headers)])
    dtype = np.result_type(*{header.dtype for header in headers})

    def read(rows: Sequence[int], frames: Sequence[int]) -> np.ndarray:
        block = np.empty((len(rows), len(frames), first.width), dtype)
        files = np.searchsorted(starts, frames, "right") - 1
        for file in np.unique(files):
            places = np.flatnonzero(files == file)
            pages, samples = np.divmod(
                np.take(frames, places) - starts[file], headers[file].samples
            )
            pictures = _pages(paths[file], headers[file], pages.tolist())
            for place, sample, picture in zip(places, samples, pictures, strict=True):
                block[:, place] = picture[rows, :, sample]
        return block

    views = Frames(int(starts[-1]), first.height, first.width, dtype, read)
    return Scan(views, (first.height,), setup=_setup(first))


def read_folder(folder: Path, without: Collection[Path]) -> Scan:
    """Its series of projections, without a preview or any other stray picture."""
    series, others = _series(files_in(folder, without))
    listed = ", ".join([path.name for path in others[:3]] + ["…"] * (len(others) > 3))
    note = f"left out {len(others)} picture(s) not named like the projections: {listed}"
    return replace(read_projections(series), notes=(note,) if others else ())


def numbered_files(folder: Path, prefix: str, count: int) -> list[Path]:
    """The first `count` named `prefix` and a number, or else of the folder's own series.

    There may be one more, which repeats the first view.
    """
    paths, name = files_in(folder), re.compile(rf"{re.escape(prefix)}[0-9]+", re.IGNORECASE)
    series = [path for path in paths if name.fullmatch(path.stem)] or _series(paths)[0]
    if not count <= len(series) <= count + 1:
        raise ValueError(
            f"states {count} projections, but its folder holds {len(series)} named like "
            f"{series[0].name}; keep them all, and no others, beside it"
        )
    numbers = [int(re.findall("[0-9]+", f"0 {path.stem}")[-1]) for path in series[:count]]
    if lost := set(range(numbers[0], numbers[0] + count)) - set(numbers):
        raise ValueError(f"lacks projection number {min(lost)} of those like {series[0].name}")
    return series[:count]


def _series(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """Those whose names differ in their numbers only, if most are such, and the others."""
    like = {path: re.sub("[0-9]+", "0", path.name.casefold()) for path in paths}
    [(usual, count)] = Counter(like.values()).most_common(1)
    if count < _LEAST_SERIES * len(paths):
        return paths, []
    return [p for p in paths if like[p] == usual], [p for p in paths if like[p] != usual]


def files_in(folder: Path, without: Collection[Path] = ()) -> list[Path]:
    """The folder's pictures but those `without`, in the order of the numbers in their names."""
    left_out = {path.resolve() for path in without}
    found = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SUFFIXES
        and not path.name.startswith(".")
        and path.resolve() not in left_out
    ]
    if not found:
        raise ValueError(f"holds no {' or '.join(SUFFIXES)} file")
    return sorted(found, key=_natural_order)


def _pages(path: Path, header: Header, numbers: list[int]) -> Iterator[np.ndarray]:
    """Mapped where they are stored plainly, so that a few rows cost no more than their share."""
    is_plain = (header.model, header.turn, header.samples, header.bits) == ("grey", 1, 1, None)
    if is_plain and "tiff" in header.native:
        with suppress(ValueError):
            stored = tifffile.memmap(path, mode="r")
            kind, size = stored.dtype, stored.reshape(-1, *header.page_shape)[0].nbytes
            places = [stored.offset + number * size for number in numbers]
            if stored.nbytes == header.page_count * size:
                # A new map for each page, or the pages already read would stay resident.
                return (np.memmap(path, kind, "r", place, header.page_shape) for place in places)
    return images.read_pages(path, header, numbers)


def _setup(header: Header) -> Setup:
    return Setup(cell_size=header.voxel_size.x and header.voxel_size.x / 1000)


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split("([0-9]+)", path.name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _grey_header(path: Path) -> Header:
    """A scan has no colours, so the planes of a planar page are pages."""
    header = images.read_header(path)
    if header.samples > 1 and not header.planar:
        raise ValueError(f"has {header.samples} channels, but a scan is grey")
    return header
