"""Vector algebra on a batch (N, ...), with scalars (N,)."""

import torch
from torch import Tensor

from . import native


def each(scalars: Tensor) -> Tensor:
    """Scalars (N,) shaped to multiply images (N, C, H, W)."""
    return scalars.view(-1, 1, 1, 1)


def ratio(numerator: Tensor, denominator: Tensor, otherwise: float = 0.0) -> Tensor:
    """The quotient, or `otherwise` where the denominator is 0, with a finite gradient."""
    is_zero = denominator == 0
    if torch.is_grad_enabled():
        denominator = denominator.masked_fill(is_zero, 1)
    return (numerator / denominator).masked_fill_(is_zero, otherwise)


def root(squares: Tensor) -> Tensor:
    """The square root, with a finite gradient at 0."""
    if not native.needs_gradient(squares):
        return squares.sqrt()
    is_zero = squares == 0
    return squares.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real part of each problem's inner product."""
    a, b = as_real(a), as_real(b)
    kernel = native.find_without_gradient("vectors", "dot", a, b)
    if kernel is None or a.shape != b.shape:
        return (a * b).flatten(1).sum(1)
    sums = a.new_empty(a.shape[0])
    kernel(a, b, sums, *_sizes(a))
    return sums


def squared_norm(a: Tensor) -> Tensor:
    return dot(a, a)


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    kernel = native.find_without_gradient("vectors", "difference", a, b)
    if kernel is None or a.shape != b.shape:
        return squared_norm(a - b)
    squares = a.new_empty(a.shape[0])
    kernel(a, b, 0, squares, *_sizes(a))
    return squares


def difference(a: Tensor, b: Tensor, *, spare: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """a − b and its squared norm. It may overwrite `spare`, a or b, which is still in the cache."""
    kernel = native.find_without_gradient("vectors", "difference", a, b)
    if kernel is None or a.shape != b.shape:
        out = a - b
        return out, squared_norm(out)
    out = spare if spare is not None and spare.is_contiguous() else a.new_empty(a.shape)
    squares = a.new_empty(a.shape[0])
    kernel(a, b, out, squares, *_sizes(a))
    return out, squares


def descend(u: Tensor, a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
    """u − a·x − b·y."""
    kernel = native.find_without_gradient("vectors", "descend", u, a, x, b, y)
    if kernel is None or not u.shape == x.shape == y.shape:
        return torch.addcmul(torch.addcmul(u, each(a), x, value=-1), each(b), y, value=-1)
    out = u.new_empty(u.shape)
    kernel(u, a, x, b, y, out, *_sizes(u))
    return out


def _sizes(a: Tensor) -> tuple[int, int]:
    return a.shape[0], a.numel() // a.shape[0]


def as_real(a: Tensor) -> Tensor:
    return torch.view_as_real(a.resolve_conj()) if a.is_complex() else a
