"""Explain signals by few shifted copies of given shapes: sparse Bayesian learning (Tipping, 2001).

A signal is (N, length), the shapes are (shapes, taps), and what belongs to each copy is
(N, length + taps − 1, shapes). Copy i starts at sample i − taps + 1.
"""

import torch
from torch import Tensor
from torch.nn import functional

_STRIDE, _MARGIN = 24, 8  # copies that are judged together, and the samples beside them that count
_IGNORED = 1e12  # the variance of a sample beyond the ends


def evidence(signals: Tensor, shapes: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """φᵀC⁻¹y and φᵀC⁻¹φ of each copy φ, where C is the covariance that these variances give.

    A copy's expected height is its variance times the first. The square of the first over the
    second is 1 where that variance is the likeliest, and more where a larger one would be.
    """
    copies, taps = variances.shape[1], shapes.shape[1]
    size, before = _STRIDE + taps - 1 + 2 * _MARGIN, taps - 1 + _MARGIN
    after = before + -copies % _STRIDE
    lagged = functional.pad(shapes, (0, taps)).unfold(1, taps + 1, 1) * shapes[..., None]
    bands = variances.unfold(1, taps, 1).flatten(2) @ lagged.flip(1).flatten(0, 1)
    bands = functional.pad(bands, (0, 0, before, after))
    bands[:, :before, 0] = bands[:, -after:, 0] = _IGNORED
    place = torch.arange(size, device="cpu")
    index = (place - place[:, None]).abs().clamp(max=taps) * size + place.minimum(place[:, None])
    covariances = bands.unfold(1, size, _STRIDE).flatten(2)[..., index]
    precisions = torch.linalg.inv_ex(covariances).inverse[..., _MARGIN:-_MARGIN, :]
    blocks = functional.pad(signals, (before, after)).unfold(1, size, _STRIDE)
    pulls = (precisions @ blocks[..., None])[..., 0].unfold(2, taps, 1) @ shapes.T
    squares = precisions[..., _MARGIN:-_MARGIN].unfold(2, taps, 1).unfold(3, taps, 1)
    squares = squares.diagonal(0, 2, 3).movedim(-1, 2).flatten(3)
    weights = squares @ (shapes[:, :, None] * shapes[:, None]).flatten(1).T
    return pulls.flatten(1, 2)[:, :copies], weights.flatten(1, 2)[:, :copies].clamp(min=1e-30)
