"""Line integrals through planes: bilinear samples one pixel apart. No matrix is stored."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from . import native

_SAMPLES_AT_ONCE = 2**23
_VECTOR_BYTES = 64


class Scan(NamedTuple):
    """The geometry, in pixels. For a parallel beam, `source` is 0."""

    shape: tuple[int, int]
    cells: int
    center: float
    spacing: float
    axis_row: float
    axis_column: float
    source: float  # from the source to the axis
    reach: float  # from the source to the detector
    steps: int  # samples on each ray


def project(planes: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """Planes (P, H, W) to sinograms (P, angles, cells). Angles are float64 radians."""
    width = _vector_width(planes)
    if kernel := native.find("projection", "project", planes, width=width):
        parts = []
        for group in planes.split(width):
            image = _interleave(functional.pad(group, (1, 1, 1, 1)), width)
            sinogram = planes.new_zeros(len(angles), scan.cells, width)
            _run(kernel, image, angles, scan, sinogram)
            parts.append(sinogram.permute(2, 0, 1)[: len(group)])
        return torch.cat(parts).contiguous()
    parts = [
        functional.grid_sample(planes[None], grid, align_corners=False)[0].sum(-1)
        for _, grid in _sample_grids(angles, scan, planes)
    ]
    return torch.cat(parts, 1).view(len(planes), len(angles), scan.cells)


def back_project(sinograms: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """The transpose of `project`."""
    width = _vector_width(sinograms)
    if kernel := native.find("projection", "back_project", sinograms, width=width):
        framed = (scan.shape[0] + 2, scan.shape[1] + 2)
        return _to_images(kernel, sinograms, angles, scan, framed)[:, 1:-1, 1:-1].contiguous()
    planes = sinograms.new_zeros(1, len(sinograms), *scan.shape)
    for rays, grid in _sample_grids(angles, scan, sinograms):
        values = sinograms.flatten(1)[None, :, rays, None].expand(-1, -1, -1, scan.steps)
        spread = torch.ops.aten.grid_sampler_2d_backward
        planes = planes + spread(values, planes, grid, 0, 0, False, [True, False])[0]
    return planes[0]


def smear(rows: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """Interpolate each row at every pixel. The adjoint would leave a moiré at few angles."""
    rows, scan = functional.pad(rows, (1, 2)), scan._replace(center=scan.center + 1)
    lanes = _vector_width(rows)
    kernel = (
        None
        if native.needs_gradient(rows)
        else native.find("projection", "smear", rows, width=lanes)
    )
    if kernel:
        return _to_images(kernel, rows, angles, scan, scan.shape).contiguous()
    height, width = scan.shape
    y = torch.arange(height, dtype=rows.dtype, device=rows.device)[:, None] - scan.axis_row
    x = torch.arange(width, dtype=rows.dtype, device=rows.device) - scan.axis_column
    rises, last = rows.diff(), rows.shape[-1] - 2
    planes = rows.new_zeros(len(rows), height * width)
    count = math.ceil(_SAMPLES_AT_ONCE / planes.numel())
    for first in range(0, len(angles), count):
        views = slice(first, first + count)
        cos, sin = (f(angles[views, None, None]).to(rows.dtype) for f in (torch.cos, torch.sin))
        position = x * (cos / scan.spacing) - y * (sin / scan.spacing)
        if scan.source:
            magnification = scan.source / (scan.source - x * sin - y * cos)
            position = position * magnification
        position = position.flatten(1).add_(scan.center).clamp_(0, last)
        index = position.long().expand(len(rows), -1, -1)
        values = rows[:, views].gather(2, index)
        values = values.addcmul(rises[:, views].gather(2, index), position.frac())
        if scan.source:
            values = values * magnification.flatten(1) ** 2
        planes = planes + values.sum(1)
    return planes.view(-1, height, width)


def _to_images(
    kernel: native.Kernel, sinograms: Tensor, angles: Tensor, scan: Scan, shape: tuple[int, int]
) -> Tensor:
    width, parts = _vector_width(sinograms), []
    for group in sinograms.split(width):
        image = sinograms.new_zeros(*shape, width)
        _run(kernel, image, angles, scan, _interleave(group, width))
        parts.append(image.permute(2, 0, 1)[: len(group)])
    return torch.cat(parts)


def _vector_width(planes: Tensor) -> int:
    if torch.compiler.is_compiling():  # where no kernel is used, and the batch size must not matter
        return 1
    full = _VECTOR_BYTES // planes.element_size()
    return next(width for width in (1, 4, 8, full) if width >= min(len(planes), full))


def _interleave(planes: Tensor, width: int) -> Tensor:
    return functional.pad(planes.permute(1, 2, 0), (0, width - len(planes))).contiguous()


def _run(
    kernel: native.Kernel, image: Tensor, angles: Tensor, scan: Scan, sinogram: Tensor
) -> None:
    geometry = angles.new_tensor(scan[2:8])
    angles = angles.clone()  # torch.func may have left it wrapped
    kernel(image, angles, geometry, sinogram, *image.shape[:2], *sinogram.shape[:2], scan.steps)


def _sample_grids(angles: Tensor, scan: Scan, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """A few rays at a time, and their samples in the coordinates of `grid_sample`."""
    offset = torch.arange(scan.cells, dtype=angles.dtype, device=angles.device)
    offset = (offset - scan.center) * scan.spacing
    tilt = torch.zeros_like(offset)
    if scan.source:  # a fan's ray is the parallel ray of a slightly different angle
        tilt = torch.atan(offset / scan.reach)
        offset = scan.source * tilt.sin()
    cos, sin = (angles[:, None] - tilt).cos(), (angles[:, None] - tilt).sin()
    height, width = scan.shape
    x = (2 * (scan.axis_column + offset * cos) + 1) / width - 1
    y = (2 * (scan.axis_row - offset * sin) + 1) / height - 1
    origins = torch.stack([x, y], -1).view(1, -1, 1, 2).to(like.dtype)
    strides = torch.stack([2 * sin / width, 2 * cos / height], -1).view(1, -1, 1, 2).to(like.dtype)
    t = torch.arange(scan.steps, dtype=like.dtype, device=like.device)[:, None] - scan.steps // 2
    planes = 16 if torch.compiler.is_compiling() else len(like)  # one graph for every batch size
    count = math.ceil(_SAMPLES_AT_ONCE / (scan.steps * (planes + 2)))
    for first in range(0, origins.shape[1], count):
        rays = slice(first, first + count)
        yield rays, torch.addcmul(origins[:, rays], strides[:, rays], t)
