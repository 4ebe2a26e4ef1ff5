"""Parallel projections in O(N² log N), by the Fourier slice theorem.

A view's spectrum is a line through the image's. So a projection is a 2-D FFT, an interpolation onto
those lines, and a 1-D FFT for each view. Arguments are those of `projection`. No table is stored.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .. import buffers, native
from ..projection import projector
from ..projection.scan import Scan
from . import reference
from .grid import SERIES, Grid, gains, lines

_EXAMPLE = Scan((6, 9), 8, 3.7, 1.7, 3.0, 4.5, 0.0, 0.0, 13)
_MOST_LANES = 16  # of a vector in gridding.cpp


def project(images: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    return _PROJECT(images, angles, *scan.packed())


def back_project(data: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """The transpose of `project`."""
    return _BACK_PROJECT(data, angles, *scan.packed())


def interpolate_views(data: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """FBP's back-projection. Cells wider than a pixel are subdivided, or a moiré would show."""
    if (parts := math.ceil(scan.spacing - 0.05)) > 1:
        cells, center = (scan.cells - 1) * parts + 1, scan.center * parts
        scan = scan._replace(cells=cells, center=center, spacing=scan.spacing / parts)
        data = functional.interpolate(data, cells, mode="linear", align_corners=True)
    return back_project(data, angles, scan) * scan.spacing


@functools.lru_cache(maxsize=16)
def _tables(shape: tuple[int, int], tall: int, wide: int, dtype: torch.dtype) -> Tensor:
    values = [*SERIES, *gains(shape[0], tall), *gains(shape[1], wide)]
    return torch.tensor(values, dtype=dtype, device="cpu")


def _on_cpu(name: str, x: Tensor, out: Tensor, angles: Tensor, scan: Scan) -> None:
    grid, views = Grid.of(scan), len(angles)
    spectra, polar = (
        buffers.empty(x, (rows + 2 * _MOST_LANES, length + 2 * _MOST_LANES))
        for rows, length in (
            (scan.shape[0], grid.wide),
            (views, max(grid.length, 2 * grid.samples)),
        )
    )
    steps = lines(angles, scan, grid).to(x.dtype)
    tables = _tables(scan.shape, grid.tall, grid.wide, x.dtype)
    sizes: Sequence[int] = *scan.shape, scan.cells, views, *grid
    geometry = steps, tables, angles.new_tensor(sizes, dtype=torch.int64), float(scan.spacing)
    native.call("gridding", name, x, out, spectra, polar, *geometry, len(x), terms=len(SERIES))


_PROJECT, _BACK_PROJECT = (
    projector(
        f"{name}_fourier",
        getattr(reference, name),
        _EXAMPLE,
        functools.partial(_on_cpu, name),
        f"gridding.gpu.{name}",
        f"{transpose}_fourier",
    )
    for name, transpose in (("project", "back_project"), ("back_project", "project"))
)
