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
    kernel = native.find_without_gradient("vectors", "combine", a, b)
    if kernel is None or a.shape != b.shape:
        return squared_norm(a - b)
    squares = a.new_empty(a.shape[0])
    kernel(a, 0, b, 0, 0, 0, squares, *_sizes(a))
    return squares


def difference(a: Tensor, b: Tensor, *, spare: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """a − b and its squared norm. It may overwrite `spare`, a or b, which is still in the cache."""
    kernel = native.find_without_gradient("vectors", "combine", a, b)
    if kernel is None or a.shape != b.shape:
        out = a - b
        return out, squared_norm(out)
    return _combine(kernel, a, (0, b), spare)


def descend(u: Tensor, *terms: Tensor, spare: Tensor | None = None) -> Tensor:
    """u − a·x, or u − a·x − b·y, for the terms a, x, b, y. `spare` is as in `difference`."""
    kernel = native.find_without_gradient("vectors", "combine", u, *terms)
    if kernel is not None and u.shape == terms[1].shape == terms[-1].shape:
        return _combine(kernel, u, terms, spare)[0]
    for scalars, images in zip(terms[::2], terms[1::2], strict=True):
        u = torch.addcmul(u, each(scalars), images, value=-1)
    return u


def _combine(
    kernel: native.Kernel, u: Tensor, terms: tuple[Tensor | int, ...], spare: Tensor | None
) -> tuple[Tensor, Tensor]:
    if spare is None or torch.is_grad_enabled() or not spare.is_contiguous():
        spare = u.new_empty(u.shape)  # autograd may have saved the one that was offered
    squares = u.new_empty(u.shape[0])
    kernel(u, *terms, *[0] * (4 - len(terms)), spare, squares, *_sizes(u))
    return spare, squares


def _sizes(a: Tensor) -> tuple[int, int]:
    return a.shape[0], a.numel() // a.shape[0]


def as_real(a: Tensor) -> Tensor:
    return torch.view_as_real(a.resolve_conj()) if a.is_complex() else a
