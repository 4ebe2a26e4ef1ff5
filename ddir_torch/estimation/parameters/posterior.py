"""A model linearised at some images, under a Gaussian prior on their cosine coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ...kernels import transform
from ...kernels.vectors import descend, dot, random_signs, ratio
from ...operators.base import Operator

_MOST_STEPS = 30
_POOL = 5  # frequencies along each axis over which the model's gain is averaged


class Linearised:
    """G and its Jacobian J at N images, from their cosine coefficients to whitened data."""

    def __init__(self, operator: Operator, coefficients: Tensor, whitening: Tensor | float) -> None:
        images = cosine(coefficients, inverse=True)
        self.predicted = whitening * operator(images)
        self._whitening, (self._push, self._pull) = whitening, operator.linearize(images)

    def push(self, coefficients: Tensor) -> Tensor:
        return self._whitening * self._push(cosine(coefficients, inverse=True))

    def pull(self, data: Tensor) -> Tensor:
        return cosine(self._pull(self._whitening * data))

    def gains(self, like: Tensor) -> Tensor:
        """About the diagonal of JᵀJ, from one probe."""
        squares = self.pull(self.push(random_signs(like))).square()
        planes = squares.flatten(1, -3)
        pooled = functional.avg_pool2d(planes, _POOL, 1, _POOL // 2, count_include_pad=False)
        return pooled.view_as(squares).sqrt()


class Solution(NamedTuple):
    """x = A⁻¹b for N problems.

    Attributes:
        error: about ⟨e, A e⟩ of x's error e.
        lanczos: (N, k, k), the preconditioned A on the space that the search went through.
    """

    x: Tensor
    error: Tensor
    lanczos: Tensor


class Posterior:
    """The precision A = JᵀJ + diag(damping), which is the noise's variance over the prior's."""

    def __init__(self, model: Linearised, gains: Tensor, damping: Tensor) -> None:
        self.model, self.damping = model, damping
        self.diagonal = (gains + damping).clamp(min=1e-30)

    def times(self, x: Tensor) -> Tensor:
        return self.model.pull(self.model.push(x)).addcmul(self.damping, x)

    def solve(self, target: Tensor, tolerance: Tensor, start: Tensor | None = None) -> Solution:
        """By conjugate gradients, whose coefficients are those of Lanczos's process."""
        x, rest = (0 * target, target) if start is None else (start, target - self.times(start))
        direction = rest / self.diagonal
        error, last = dot(rest, direction), tolerance.new_zeros(())
        lanczos = error.new_zeros(len(x), _MOST_STEPS + 1, _MOST_STEPS + 1)
        for step in range(_MOST_STEPS):
            bent = self.times(direction)
            curvature = ratio(dot(direction, bent), error, 1.0)
            x, rest = descend(x, -1 / curvature, direction), descend(rest, 1 / curvature, bent)
            scaled, before = rest / self.diagonal, error
            error = dot(rest, scaled)
            share = ratio(error, before)
            lanczos[:, step, step] = curvature + last
            lanczos[:, step + 1, step], last = share.sqrt() * curvature, share * curvature
            if not (error > tolerance).any():
                break
            direction = descend(scaled, -share, direction)
        return Solution(x, error, lanczos[:, : step + 1, : step + 1])

    def log_determinant(self, precision: float) -> Tensor:
        """By Lanczos quadrature from one probe, which is exact where A is diagonal."""
        signs, root = random_signs(self.damping) * (self.damping > 0), self.diagonal.sqrt()
        count = dot(signs, signs)
        lanczos = self.solve(signs * root, precision * count).lanczos
        values, vectors = torch.linalg.eigh(lanczos.cpu().nan_to_num())
        mean = (vectors[:, 0].square() * values.clamp(min=1e-12).log()).sum(1).to(count)
        return count * mean + dot(signs.abs(), self.diagonal.log())


def cosine(images: Tensor, *, inverse: bool = False) -> Tensor:
    """The orthonormal transform of images (N, C, H, W) or volumes (N, C, D, H, W)."""
    if images.ndim == 5:
        depth = images.shape[2]
        places = torch.arange(depth).to(images) + 0.5
        waves = torch.outer(transform.cosine_frequencies(depth, images), places).cos()
        waves = functional.normalize(waves)
        images = ((waves.T if inverse else waves) @ images.flatten(3)).view(images.shape)
    planes = images.flatten(1, -3)
    if inverse:
        return transform.inverse(planes, planes.shape, cosine=True).view(images.shape)
    return transform.forward(planes, cosine=True).view(images.shape)


def frequencies(like: Tensor) -> Tensor:
    """|ω| of each coefficient of an image, in radians per pixel."""
    axes = [transform.cosine_frequencies(length, like) for length in like.shape[2:]]
    return torch.stack(torch.meshgrid(axes, indexing="ij")).square().sum(0).sqrt()
