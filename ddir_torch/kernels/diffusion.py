"""The diffusion term of TNRD, with its influence functions read from tables."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import native
from .native import Kernel
from .padding import pad

_FILTER_GROUP = 8  # a multiple of GROUP in diffusion.cpp
_RESPONSES_AT_ONCE = 2**24


def diffuse(planes: Tensor, filters: Tensor, tables: Tensor) -> Tensor:
    """Σᵢ Kᵢᵀ φᵢ(Kᵢu) for planes (P, H, W), filters (F, r, r) and tables (P, F, knots).

    A table holds φᵢ(x) at evenly spaced x / (1 + |x|) from −1 to 1, so a few knots cover every
    response and lie densest near 0. Borders are symmetric.
    """
    if _kernel(planes, filters, tables):
        spare = -len(filters) % _FILTER_GROUP
        if spare:
            filters = functional.pad(filters, (0, 0, 0, 0, 0, spare))
            tables = functional.pad(tables, (0, 0, 0, spare))
        return _NativeDiffusion.apply(planes, filters, tables)
    return _plain(planes, filters, tables)


def _kernel(
    planes: Tensor, filters: Tensor, *more: Tensor, backward: bool = False
) -> Kernel | None:
    name = "diffuse_backward" if backward else "diffuse"
    constants = {"size": filters.shape[-1], "backward": int(backward)}
    return native.find("diffusion", name, planes, filters, *more, **constants)


def _plain(planes: Tensor, filters: Tensor, tables: Tensor) -> Tensor:
    halo = filters.shape[-1] - 1
    padded = pad(planes, (halo, halo, halo, halo), "symmetric")[:, None]
    count = 1 if torch.compiler.is_compiling() else len(planes)  # one graph for every batch size
    rows = max(_RESPONSES_AT_ONCE // max(count * len(filters) * planes.shape[-1], 1), 16)
    bands = []
    for top in range(0, planes.shape[-2], rows):
        responses = functional.conv2d(padded[:, :, top : top + rows + 2 * halo], filters[:, None])
        bands.append(functional.conv2d(_look_up(tables, responses), filters.flip(1, 2)[None]))
    return torch.cat(bands, -2)[:, 0]


def _look_up(tables: Tensor, responses: Tensor) -> Tensor:
    knots = tables.shape[-1]
    position = (functional.softsign(responses.flatten(2)) + 1) * ((knots - 1) / 2)
    index = position.detach().nan_to_num().clamp(0, knots - 2).long()
    values = torch.lerp(tables.gather(2, index), tables.gather(2, index + 1), position - index)
    return values.view_as(responses)


class _NativeDiffusion(torch.autograd.Function):
    """Keeps no responses for the backward pass, which computes them again."""

    @staticmethod
    def forward(ctx: Any, planes: Tensor, filters: Tensor, tables: Tensor) -> Tensor:
        ctx.save_for_backward(planes, filters, tables)
        kernel = _kernel(planes, filters)
        assert kernel is not None
        out = planes.new_empty(planes.shape)
        kernel(planes, filters, tables, out, *planes.shape, *tables.shape[1:])
        return out

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, ...]:
        planes, filters, tables = inputs = ctx.saved_tensors
        kernel = _kernel(upstream, filters, backward=True)
        if kernel is None or torch.is_grad_enabled():  # second derivatives need a graph
            return torch.func.vjp(_plain, *inputs)[1](upstream)
        d_planes, d_tables = planes.new_zeros(planes.shape), tables.new_zeros(tables.shape)
        d_filters = filters.new_zeros(len(planes), *filters.shape)
        kernel(*inputs, upstream, d_planes, d_filters, d_tables, *planes.shape, *tables.shape[1:])
        return d_planes, d_filters.sum(0), d_tables
