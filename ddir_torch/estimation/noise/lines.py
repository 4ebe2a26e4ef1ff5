"""A test of a noise model: noise is everywhere, so no line of samples is much quieter than it.

Dense, sharp detail such as print fills every patch, but leaves lines free.
"""

import torch
from torch import Tensor

from ...fidelity.censoring import censored_moments
from .regression import Regression, median

_SIDE, _MOST_BLOCKS = 16, 2**8
_QUIETEST = 0.41  # the median of the least of a block's 32 line variances, for white noise of 1
# A block tells if its variance is under so many times the noise's, and its squared steps are above
# this share of it. Other blocks have a smooth signal, which can blow whole lines out.
_NOISE_LIKE, _ROUGH = 60, 0.4
_FEW = 8  # blocks; with so many, half the variance can be missing by chance
_MOST_PILED = 0.75  # of a block; with more, a line can be flat by chance


def quietest_lines(data: Tensor, is_piled: Tensor, fit: Regression) -> Tensor:
    """The share of the fit's variance that the rows and columns of small blocks leave room for.

    It is (N, C, 1), and NaN unless they refute the fit. `is_piled` marks the samples at a cut.
    """
    if min(data.shape[-2:]) < _SIDE:
        return torch.full_like(fit.variance, torch.nan)
    blocks, piled = _blocks(data), _blocks(is_piled).to(data.dtype).mean((3, 4))
    lines = torch.cat([blocks, blocks.mT], 3).flatten(2, 3)
    noise = fit.at(lines.mean(3)).unflatten(2, (-1, 2 * _SIDE))
    share = (lines.var(3).view_as(noise) / noise).amin(3) / _QUIETEST
    # A cut takes much of a line's noise, but hardly ever all.
    share = share.where(piled == 0, share > 0)
    spread, roughness = blocks.var((3, 4)), lines.diff().square().mean(3)
    is_noise = spread < _NOISE_LIKE * noise.amin(3) * censored_moments(piled)[0]
    is_noise &= roughness.view_as(noise).mean(3) > _ROUGH * spread
    tells = is_noise & (piled < _MOST_PILED)
    share, count = median(share, tells), tells.sum(2, keepdim=True)
    return share.where(share < 0.5 ** (1 + _FEW / count), torch.nan)


def _blocks(data: Tensor) -> Tensor:
    """An even sample of them, (N, C, blocks, side, side)."""
    planes = data.flatten(2, -2).unfold(2, _SIDE, _SIDE).unfold(3, _SIDE, _SIDE)
    step = int((planes.shape[2:4].numel() / _MOST_BLOCKS) ** 0.5) or 1
    return planes[:, :, ::step, ::step].flatten(2, 3)
