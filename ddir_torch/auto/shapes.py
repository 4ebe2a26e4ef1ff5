"""Any shapes of images and data, as the solver takes them: real images, and data of their rank."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import axis_names, broadcasts_to, check_images
from ..operators import autograd_products
from ..operators.base import Map, Operator, as_operator
from ..operators.selection import as_batch

Shape = tuple[int, ...]


class Shaped(NamedTuple):
    operator: Operator
    data: Tensor
    weights: Tensor | None
    initial: Tensor | None
    is_complex: bool  # whether the images' channels are real parts and then imaginary parts


def in_solver_shapes(
    model: Map, data: Tensor, weights: Tensor | None, initial: Tensor | None, ndim: int | None
) -> Shaped:
    """The images' shape comes from the operator, else from `initial`, else from the data."""
    operator = _of_rank(as_operator(model), ndim)
    as_given, ndim = Shaped(operator, data, weights, initial, False), operator.spatial_ndim
    if not isinstance(data, Tensor) or not (data.is_floating_point() or data.is_complex()):
        return as_given  # and refused later
    like = operator.images_like(data) if initial is None else initial
    if like is None:
        if data.ndim < ndim:
            raise ValueError(
                f"data of shape {tuple(data.shape)} cannot be the images' shape too; pass "
                f"initial=torch.zeros({axis_names(ndim)}) with the images' sizes"
            )
        return as_given
    check_images("initial", like, allow_complex=True, spatial_ndim=ndim)
    real = torch.promote_types(data.real.dtype, torch.float32)
    like = like.to(data.device, real.to_complex() if like.is_complex() else real)
    flat, is_usual = as_batch(like, ndim), data.ndim >= ndim and not like.is_complex()
    if is_usual and operator.data_shape_for(flat.shape[1:]) is not None:
        return as_given

    # A model takes a flat batch (N, C, H, W), or else just the shape that it was written for.
    made, lead = _output_shape(operator, flat), tuple(like.shape[: -ndim - 1])
    if is_usual and made and made[1:] == as_batch(data, ndim).shape[1:]:
        return as_given if operator.is_linear else as_given._replace(initial=like)
    batch = _batch_before(data.shape, made[1:]) if made and made[0] == len(flat) else None
    if batch is not None and made and (len(flat) == 1 or broadcasts_to(lead, batch)):
        adapted = _Adapted(operator, (-1, *flat.shape[1:]), (-1, *made[1:]), like)
    elif _output_shape(operator, like) == data.shape:
        batch, adapted = lead, _Adapted(operator, like.shape, data.shape, like)
    elif is_usual:
        return as_given  # it may hold values for each problem
    else:
        raise ValueError(
            f"the operator maps images {tuple(flat.shape)} to {tuple(operator(flat).shape)}, but "
            f"the data has shape {tuple(data.shape)}; give initial the images' shape, with the "
            "data's batch in front"
        )

    own = (*[1] * ndim, *data.shape[len(batch) :])
    adapted.data_shape = (math.prod(own[:-ndim]), *own[-ndim:])
    shape = (*batch, *adapted.data_shape)
    if like.ndim == ndim and not batch:  # then the result is (H, W), and so must the data be
        adapted.data_shape = (1, *own[-ndim:-1], math.prod(own) // math.prod(own[-ndim:-1]))
        shape = adapted.data_shape[1:]
    if weights is not None and broadcasts_to(
        (weights := torch.as_tensor(weights)).shape, data.shape
    ):
        weights = weights.expand(data.shape).reshape(shape)
    start = as_channels(like, ndim) if like.is_complex() else like
    return Shaped(adapted, data.reshape(shape), weights, start, like.is_complex())


def as_channels(images: Tensor, ndim: int) -> Tensor:
    images = images if images.ndim > ndim else images[None]
    return torch.cat([images.real, images.imag], -ndim - 1)


def as_complex(images: Tensor) -> Tensor:
    """For a flat batch."""
    return torch.complex(*images.chunk(2, 1))


class _Adapted(Operator):
    """A model that has shapes of its own. −1 in those stands for the count of problems."""

    data_shape: Shape

    def __init__(self, model: Operator, takes: Shape, gives: Shape, like: Tensor) -> None:
        super().__init__()
        self.model, self._takes, self._gives, self._is_complex = (
            model,
            takes,
            gives,
            like.is_complex(),
        )
        self.spatial_ndim, self.is_linear = model.spatial_ndim, model.is_linear

    def forward(self, images: Tensor) -> Tensor:
        return self.model(self._theirs(images)).reshape(len(images), *self.data_shape)

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        if self._is_complex:  # an adjoint that was written for real images drops half
            return super().vjp(image, residual)
        return self.model.vjp(self._theirs(image), residual.reshape(self._gives)).reshape(
            image.shape
        )

    def linearize(self, images: Tensor) -> tuple[Map, Map]:
        if self._is_complex:
            return autograd_products.linearize(self, images, partial(self.jvp, images))[1:]
        push, pull = self.model.linearize(self._theirs(images))
        return (
            lambda direction: push(self._theirs(direction)).reshape(len(images), *self.data_shape),
            lambda residual: pull(residual.reshape(self._gives)).reshape(images.shape),
        )

    def _theirs(self, images: Tensor) -> Tensor:
        return (as_complex(images) if self._is_complex else images).reshape(self._takes)


def _of_rank(operator: Operator, ndim: int | None) -> Operator:
    if ndim in (None, operator.spatial_ndim):
        return operator
    if ndim != 3:
        raise ValueError(
            f"ndim must be 2 for pictures or 3 for volumes, and an operator of volumes needs 3; "
            f"it is {ndim!r}"
        )
    of_volumes = as_operator(operator.forward)
    of_volumes.spatial_ndim, of_volumes.is_linear = 3, operator.is_linear
    return of_volumes


def _output_shape(operator: Operator, images: Tensor) -> Shape | None:
    with torch.no_grad(), suppress(RuntimeError, ValueError, IndexError, TypeError, AttributeError):
        return tuple(operator(images).shape)
    return None


def _batch_before(shape: Shape, own: Shape) -> Shape | None:
    """The axes of `shape` before a problem's `own`, whose leading ones may be left out."""
    for start in range(len(own) + 1):
        count = len(shape) - len(own) + start
        if count >= 0 and tuple(shape[count:]) == own[start:]:
            return tuple(shape[:count])
        if own[start : start + 1] != (1,):
            break
    return None
