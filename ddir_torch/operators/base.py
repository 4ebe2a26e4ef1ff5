"""What every forward model offers, and the generic ways to get it."""

import copy
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..checks import check_images
from ..kernels.native import needs_gradient
from ..kernels.vectors import difference, dot, each, ratio, root, squared_norm
from . import autograd_products
from .autograd_products import Map
from .diagonal import Diagonal
from .preconditioner import Preconditioner
from .selection import Selection


class Operator(nn.Module):
    """A forward model G. Subclasses write `forward`; everything else has a default.

    A solver calls it on images (N, C, H, W). `A @ B` is the model that applies B, then A.
    """

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        """G'(image)* residual, by autograd."""
        return autograd_products.vjp(self, image, residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        """G'(image) direction.

        By central differences, since many torch functions have no forward-mode derivative.
        """
        size, length = (root(squared_norm(as_batch(x))).detach() for x in (image, direction))
        step = torch.finfo(image.dtype).eps ** (1 / 3) * ratio(size + (size == 0), length, 1.0)
        step = step.view(*image.shape[:-3], *[1] * min(image.ndim, 3))
        change = self(image + step * direction) - self(image - step * direction)
        return change / (2 * step)

    def initial_guess(self, data: Tensor) -> Tensor:
        """Where a solver starts. By default the data, which fits if images have its shape."""
        return data.real if data.is_complex() else data

    def __matmul__(self, inner: Map) -> "Operator":
        from .composition import compose

        return compose(self, inner)

    def __rmatmul__(self, outer: Map) -> "Operator":
        from .composition import compose

        return compose(outer, self)

    # The solver's hooks. They are not public, and may change.

    def _bind(self, images: Tensor, selection: Selection) -> "Operator":
        """This model, made ready for many calls on the selected problems' `images`."""
        from .foreign import bind_unknown

        return bind_unknown(self, images, selection)

    def _residual(self, images: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """G(images) − data, and its squared norm."""
        return difference(self(images), data)

    def _linearize(self, images: Tensor) -> tuple[Map, Map]:
        """`jvp` and `vjp` at `images`, for many calls."""
        if type(self).jvp is Operator.jvp and type(self).vjp is Operator.vjp:
            with suppress(RuntimeError):  # not every torch function has a second derivative
                return autograd_products.linearize(self, images)
        return partial(self.jvp, images), partial(self.vjp, images)

    def _with(self, **children: "Operator") -> Self:
        """A shallow copy with other parts."""
        twin = copy.copy(self)
        twin._modules = {**self._modules, **children}
        return twin

    def _least_block(self) -> int:
        """The fewest problems that a CPU should solve together."""
        return max(
            (m._least_block() for m in self.children() if isinstance(m, Operator)), default=1
        )

    def _diagonal(self, images: Tensor) -> Diagonal | None:
        return None

    def _preconditioner(self, images: Tensor) -> Preconditioner | None:
        return None

    def _transfer_power(self, data: Tensor, grid: tuple[int, int]) -> Tensor | None:
        """How much of an image's power reaches each frequency of the data, where that is known."""
        return None

    def _frame(self, images: Tensor) -> Tensor:
        """The part of the unknowns that is the result."""
        return images

    def _unframe(self, images: Tensor) -> Tensor:
        """Unknowns that have these images as their frame."""
        return images


class LinearOperator(Operator):
    """A linear model. Subclasses write `forward` and `adjoint`."""

    def adjoint(self, data: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(data)")

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self.adjoint(residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self(direction)

    def initial_guess(self, data: Tensor) -> Tensor:
        """The multiple of Gᵀ data that fits the data best."""
        image = self.adjoint(data)
        fitted = as_batch(self(image))
        scale = ratio(dot(fitted, as_batch(data).to(fitted.dtype)), squared_norm(fitted))
        return (each(scale) * as_batch(image)).reshape(image.shape)


def as_batch(images: Tensor) -> Tensor:
    """(H, W) or (..., C, H, W) as (N, C, H, W)."""
    return images.reshape(-1, *(1, *images.shape)[-3:])


def map_batch(function: Map, name: str, images: Tensor) -> Tensor:
    """Apply a function of batches (N, C, H, W) to images of any rank, in float32 at least."""
    check_images(name, images)
    if not images.numel():
        raise ValueError(f"{name} of shape {tuple(images.shape)} holds no image")
    batch = as_batch(images)
    out = function(batch.float() if images.element_size() < 4 else batch).to(images.dtype)
    return out.reshape(*images.shape[:-2], *out.shape[-2:])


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
        return out.clone() if out._is_view() else out  # autograd forbids changing such a view

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        _, ctx.map, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(ctx.adjoint, ctx.map, upstream), None, None
