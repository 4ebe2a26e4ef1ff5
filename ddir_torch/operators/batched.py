"""Lend a function of flat batches to callers: any rank, any precision, and a cheap gradient."""

from typing import Any

import torch
from torch import Tensor

from ..checks import check_images
from ..kernels.dispatch import needs_gradient
from .autograd_products import Map
from .selection import as_batch


def map_batch(function: Map, name: str, images: Tensor, spatial_ndim: int = 2) -> Tensor:
    """Apply a function of batches (N, C, ...) to images of any rank, in float32 at least."""
    check_images(name, images, spatial_ndim=spatial_ndim)
    if not images.numel():
        raise ValueError(f"{name} of shape {tuple(images.shape)} holds no image")
    batch = as_batch(images, spatial_ndim)
    out = function(batch.float() if images.element_size() < 4 else batch).to(images.dtype)
    return out.reshape(*images.shape[:-spatial_ndim], *out.shape[-spatial_ndim:])


def apply_linear(forward: Map, adjoint: Map, images: Tensor) -> Tensor:
    """`forward(images)`, whose gradient is `adjoint`: quick, and nothing is kept for it."""
    if needs_gradient(images):
        return _LinearMap.apply(images, forward, adjoint)
    return forward(images)


class _LinearMap(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(images: Tensor, forward: Map, adjoint: Map) -> Tensor:
        out = forward(images)
        return out.detach()  # or autograd would forbid changing a result that is a view

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        _, ctx.map, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(ctx.adjoint, ctx.map, upstream), None, None
