"""Products with the Jacobian of any differentiable function."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def vjp(function: Map, image: Tensor, residual: Tensor) -> Tensor:
    keep_graph = torch.is_grad_enabled()
    try:
        with torch.inference_mode(False), torch.enable_grad():
            point = image if keep_graph and image.requires_grad else image.clone().detach()
            out = function(point.requires_grad_())
            if not out.requires_grad:
                raise TypeError(
                    "the operator's output does not depend on its input through autograd; write "
                    "it in torch, or subclass Operator and define vjp"
                )
            return torch.autograd.grad(out, point, residual, create_graph=keep_graph)[0]
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
    # The model holds tensors made in inference mode, which only torch.func can differentiate.
    return torch.func.vjp(function, image)[1](residual)[0]


def linearize(function: Map, image: Tensor, jvp: Map) -> tuple[Tensor, Map, Map]:
    """The value, J and Jᵀ from one call. Jᵀ is linear, and its own gradient is J, or else `jvp`."""
    try:
        return _recorded(function, image, jvp)
    except RuntimeError as error:
        if "Inference tensors" not in str(error):
            raise
    out, pull, *_ = torch.func.vjp(function, image)
    _, push, *_ = torch.func.vjp(lambda residual: pull(residual)[0], torch.zeros_like(out))
    return out, _or_else(lambda x: push(x)[0], jvp), lambda residual: pull(residual)[0]


def _recorded(function: Map, image: Tensor, jvp: Map) -> tuple[Tensor, Map, Map]:
    keep_graph = torch.is_grad_enabled()
    # A checkpoint around this would run its whole step again for each product.
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x):
        point = image if keep_graph and image.requires_grad else image.detach().requires_grad_()
        out = function(point)
        stand_in = torch.zeros_like(out, requires_grad=True)
        (pulled,) = torch.autograd.grad(out, point, stand_in, create_graph=True)

    def product(of: Tensor, at: Tensor, vector: Tensor) -> Tensor:
        return torch.autograd.grad(of, at, vector, retain_graph=True, create_graph=keep_graph)[0]

    push = _or_else(partial(product, pulled, stand_in), jvp)
    return out if keep_graph else out.detach(), push, partial(product, out, point)


def _or_else(exact: Map, jvp: Map) -> Map:
    def push(direction: Tensor) -> Tensor:
        try:
            return exact(direction)
        except RuntimeError:  # not every torch function has a second derivative
            return jvp(direction)

    return push
