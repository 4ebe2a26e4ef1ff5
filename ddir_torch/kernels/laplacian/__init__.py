"""The Laplacian with no flow across the border, weighted at each pixel, in one pass."""

from typing import Any

from torch import Tensor

from .. import buffers, native
from ..dispatch import Job


def _reference(images: Tensor, weights: Tensor | None, axial_weights: Tensor | None) -> Tensor:
    out = _second_difference(images, -2) + _second_difference(images, -1)
    out = out if weights is None else weights * out
    if axial_weights is None:
        return out
    return out.addcmul(axial_weights, _second_difference(images, -3))


def _second_difference(images: Tensor, axis: int) -> Tensor:
    return images.diff(2, axis, images.narrow(axis, 0, 1), images.narrow(axis, -1, 1))


def sizes(images: Tensor, *weights: Tensor | None) -> tuple[int, int, int, int] | None:
    """Planes in all, planes in a volume, height and width; None if the weights only broadcast."""
    if images.ndim < 3 or any(x is not None and x.shape != images.shape for x in weights):
        return None
    depth, height, width = images.shape[-3:]
    return images.shape[:-2].numel(), depth, height, width


def _cpu(images: Tensor, *weights: Tensor | None) -> Any:
    if (numbers := sizes(images, *weights)) is None:
        return NotImplemented
    out = buffers.empty(images, images.shape)
    native.call("laplacian", "laplacian", images, *weights, out, *numbers)
    return out


# laplacian(images, weights, axial_weights) = weights·(∂²y + ∂²x) + axial_weights·∂²z. Without
# `weights` they are 1, and without `axial_weights` the planes stay apart.
laplacian = Job(
    "laplacian",
    _reference,
    fake=lambda images, *_: images.new_empty(images.shape),
    example=lambda random: tuple(random(3, 2, 3, 5, 37)),
    cpu=_cpu,
    triton="laplacian.gpu.laplacian",
)
