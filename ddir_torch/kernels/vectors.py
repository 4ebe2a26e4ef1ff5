"""Vector algebra on a batch (N, ...), with scalars (N,)."""

import torch
from torch import Tensor

from .dispatch import needs_gradient
from .elementwise import Samples, Scalars, Sums, elementwise


def each(scalars: Tensor, like: Tensor | None = None) -> Tensor:
    """Scalars (N,) shaped to multiply `like`, or images (N, C, H, W)."""
    return scalars.view(-1, *[1] * (3 if like is None else like.ndim - 1))


def ratio(numerator: Tensor, denominator: Tensor, otherwise: float = 0.0) -> Tensor:
    """The quotient, or `otherwise` where the denominator is 0, with a finite gradient."""
    is_zero = denominator == 0
    if torch.is_grad_enabled():
        denominator = denominator.masked_fill(is_zero, 1)
    return (numerator / denominator).masked_fill(is_zero, otherwise)


def root(squares: Tensor) -> Tensor:
    """The square root, with a finite gradient at 0."""
    if not needs_gradient(squares):
        return squares.sqrt()
    is_zero = squares == 0
    return squares.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def rounding(like: Tensor) -> float:
    """The relative error that a few transforms leave in such values."""
    return 170 * torch.finfo(like.dtype).eps


def random_signs(like: Tensor) -> Tensor:
    """Values of magnitude 1, the same in every call and for every problem."""
    real = as_real(like)
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, real.shape[1:], generator=generator, dtype=torch.int8, device="cpu")
    signs = (2 * bits - 1).to(real)
    return (torch.view_as_complex(signs) * 0.5**0.5 if like.is_complex() else signs).expand_as(like)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real part of each problem's inner product."""
    return _dot(as_real(a), as_real(b))


def squared_norm(a: Tensor) -> Tensor:
    return _squared_norm(as_real(a))


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    return squared_norm(a - b) if a.is_complex() or b.is_complex() else _squared_distance(a, b)


def difference(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """a − b and its squared norm."""
    if a.is_complex() or b.is_complex():
        return (change := a - b), squared_norm(change)
    return _difference(a, b)


def descend(u: Tensor, *terms: Tensor) -> Tensor:
    """u − a·x, or u − a·x − b·y, for the terms a, x, b, y."""
    return _descend(u, *terms) if len(terms) == 4 else _descend(u, terms[0], terms[1], None, None)


def as_real(a: Tensor) -> Tensor:
    return torch.view_as_real(a.resolve_conj()) if a.is_complex() else a


@elementwise
def _dot(a: Samples, b: Samples) -> Sums:
    return a * b


@elementwise
def _squared_norm(a: Samples) -> Sums:
    return a * a


@elementwise
def _squared_distance(a: Samples, b: Samples) -> Sums:
    return (a - b).square()


@elementwise
def _difference(a: Samples, b: Samples) -> tuple[Samples, Sums]:
    change = a - b
    return change, change * change


@elementwise
def _descend(u: Samples, a: Scalars, x: Samples, b: Scalars | None, y: Samples | None) -> Samples:
    return u - a * x if b is None or y is None else u - a * x - b * y
