"""Scans in image files: stacks of sinograms, and stacks or folders of projections."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from ddir_torch.io import images
from ddir_torch.io.header import Header
from ddir_torch.io.scans.scan import Frames, Scan

SUFFIXES = (".tif", ".tiff", ".npy")


def read_sinograms(path: Path) -> Scan:
    """Each page is one detector row's (angles, cells)."""
    header = _grey_header(path)
    shape = header.stack_shape + ((header.samples,) if header.planar else ())

    def read(rows: list[int]) -> np.ndarray:
        pages = images.read_pages(path, header, [row // header.samples for row in rows])
        return np.stack([p[..., row % header.samples] for row, p in zip(rows, pages, strict=True)])

    rows = header.page_count * header.samples
    views = Frames(header.height, rows, header.width, header.dtype, read)
    return Scan(views, shape, cell_size=header.voxel_size.x)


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

    def read(rows: list[int]) -> np.ndarray:
        pages = [
            np.moveaxis(page[rows], -1, 1)
            for path, header in zip(paths, headers, strict=True)
            for page in images.read_pages(path, header, range(header.page_count))
        ]
        return np.concatenate(pages, 1)

    count = sum(header.page_count * header.samples for header in headers)
    views = Frames(count, first.height, first.width, first.dtype, read)
    return Scan(views, (first.height,), cell_size=first.voxel_size.x)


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


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split("([0-9]+)", path.name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]


def _grey_header(path: Path) -> Header:
    """A scan has no colours, so the planes of a planar page are pages."""
    header = images.read_header(path)
    if header.samples > 1 and not header.planar:
        raise ValueError(f"has {header.samples} channels, but a scan is grey")
    return header
