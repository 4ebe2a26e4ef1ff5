"""The projectors in plain torch. They work in pieces, so a large scan needs little memory."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from .scan import Scan

_SAMPLES_AT_ONCE = 2**23


def project(
    images: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    parts = [
        functional.grid_sample(images[None], grid, align_corners=False)[0].sum(-1) * stride
        for _, grid, stride in _sample_grids(angles, scan, images)
    ]
    return torch.cat(parts, -1).view(len(images), *scan.data_shape(len(angles)))


def back_project(
    data: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan, aten = Scan.unpacked(sizes, lengths), torch.ops.aten
    spread = aten.grid_sampler_3d_backward if scan.rows else aten.grid_sampler_2d_backward
    images = data.new_zeros(1, len(data), *scan.image_shape())
    for rays, grid, stride in _sample_grids(angles, scan, data):
        values = (data.flatten(-2)[..., rays] * stride)[None, ..., None]
        values = values.expand(*values.shape[:-1], scan.steps)
        images += spread(values, images, grid, 0, 0, False, [True, False])[0]
    return images[0]


def interpolate_views(
    data: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]
) -> Tensor:
    scan = Scan.unpacked(sizes, lengths)
    # As (P, views, rows, cells), with zeros beside the detector and its last row again above it.
    views = functional.pad(data if scan.rows else data[:, None], (1, 2)).transpose(1, 2)
    views = torch.cat([views, views[:, :, -1:]], 2) if scan.rows else views
    z, y, x = (
        torch.arange(count, dtype=data.dtype, device=data.device) - middle
        for count, middle in (
            (scan.slices or 1, scan.center_slice),
            (scan.shape[0], scan.axis_row),
            (scan.shape[1], scan.axis_column),
        )
    )
    z, y, radians = z[:, None, None], y[:, None], angles.double().deg2rad()
    images = data.new_zeros(len(data), len(z), *scan.shape)
    count = math.ceil(_SAMPLES_AT_ONCE / images.numel())
    for turn, some in zip(radians.split(count), views.split(count, 1), strict=True):
        cos, sin = (f(turn).to(data).view(-1, 1, 1, 1) for f in (torch.cos, torch.sin))
        zoom = torch.ones_like(cos)
        if scan.source:
            zoom = scan.source / (scan.source - x * sin - y * cos).clamp(min=1)
        cell = (x * cos - y * sin) * (zoom / scan.pitch) + (scan.center + 1)
        cell = cell.clamp(0, scan.cells + 1)
        if scan.rows:
            row = (z * (zoom / scan.pitch) + scan.center_row).clamp(0, scan.rows - 1)
            lower, upper = (_between_cells(some, row.long() + k, cell) for k in (0, 1))
            values = torch.lerp(lower, upper, row.frac())
        else:
            values = _between_cells(some, 0, cell)
        images = images + (values * zoom**2).sum(1)
    return images.view(len(data), *scan.image_shape())


def _between_cells(views: Tensor, row: Tensor | int, cell: Tensor) -> Tensor:
    index = row * views.shape[-1] + cell.long()
    flat = index.flatten(1).expand(len(views), -1, -1)
    left, right = (
        views.flatten(2).gather(2, flat + k).view(len(views), *index.shape) for k in (0, 1)
    )
    return torch.lerp(left, right, cell.frac())


def _sample_grids(
    angles: Tensor, scan: Scan, like: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor | float]]:
    """A few rays at a time: their samples as `grid_sample` takes them, and how far apart."""
    angles = angles.double().deg2rad()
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
    origins = torch.stack([x, y], -1).view(-1, 1, 2).to(like)
    strides = torch.stack([2 * sin / width, 2 * cos / height], -1).view(-1, 1, 2).to(like)
    steps = torch.arange(scan.steps, dtype=like.dtype, device=like.device)
    t = steps[:, None] - scan.steps // 2
    # Back-projection writes whole images for each piece, so a piece grows with them.
    at_once = max(_SAMPLES_AT_ONCE, 2 * len(like) * math.prod(scan.image_shape()))
    count = math.ceil(at_once / (scan.steps * (scan.rows or 1) * (len(like) + 2)))
    if scan.rows:
        cosines = tilt.cos().to(like).repeat(len(angles))
        rises = torch.arange(scan.rows, dtype=like.dtype, device=like.device) - scan.center_row
        middles = steps - steps % scan.run + ((scan.run - 1) / 2 - scan.steps // 2)
    for first in range(0, len(origins), count):
        rays = slice(first, first + count)
        grid = torch.addcmul(origins[rays], strides[rays], t)
        if not scan.rows:
            yield rays, grid[None], 1.0
            continue
        slopes = rises[:, None] * cosines[rays] * (scan.spacing / scan.reach)
        z = scan.center_slice + slopes[..., None] * (scan.source * cosines[rays, None] - middles)
        z = (2 * z[..., None] + 1) / scan.slices - 1
        yield (
            rays,
            torch.cat([grid.expand(scan.rows, -1, -1, -1), z], -1)[None],
            (1 + slopes**2).sqrt(),
        )
