"""One robust fit of the variance to the energies of many patches.

    quiet = variance + leak·(loud − variance),    variance = mean + gain·(level − centre)

The middle term is the signal that the probes let through. Without it, detail would pass for noise,
and detail that grows with the brightness for photon noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.vectors import ratio
from .probes import Patches

SIGNIFICANCE = 3.5  # standard errors, from which on the data demands a term
_ROUNDS = 8
_MOST_SORTED = 2**11  # more would not sharpen a median
_OUTLYING = 5  # times its fit: a patch with more energy holds a bad pixel or an edge
_MOST_LEAK = 0.7  # beyond it, the two energies are too alike to tell signal from noise
_LEAK_SCATTER, _LEAK_DOUBT = 1.5, 0.35  # of one patch's leak and of all, relative to the usual one


class Regression(NamedTuple):
    """Each is (N, C, 1). Errors are standard errors; where nothing was read, they are infinite."""

    centre: Tensor
    variance: Tensor  # at the level `centre`
    variance_error: Tensor
    gain: Tensor  # 0 unless the data demands it
    gain_error: Tensor
    loud: Tensor  # the loud patterns' energy in the patches that counted

    def at(self, level: Tensor) -> Tensor:
        return (self.variance + self.gain * (level - self.centre)).clamp(min=0)

    def unless(self, is_taken: Tensor, other: "Regression") -> "Regression":
        return Regression(*(b.where(is_taken, a) for a, b in zip(self, other, strict=True)))


def regress(patches: Patches, freedom: float, given_gain: float | None = None) -> Regression:
    """A trimmed gamma regression, for patches of so many degrees of `freedom`.

    NaN marks a patch that says nothing.
    """
    is_known = patches.level.isfinite() & patches.quiet.isfinite() & patches.loud.isfinite()
    # Most patches of a photon counter can be empty, so the start is the median of the others.
    unit = median(patches.quiet, is_known & (patches.quiet > 0)).nan_to_num(1)
    origin = median(patches.level, is_known).nan_to_num()
    level = ((patches.level - origin) / unit.sqrt()).where(is_known, 0)
    quiet, loud = ((x / unit).where(is_known, 0) for x in patches[1:])

    variance, leaked = torch.ones_like(level), torch.zeros_like(level)
    for _ in range(_ROUNDS):
        expected = variance + leaked
        scatter = 2 / freedom * expected**2 + (_LEAK_SCATTER * leaked) ** 2
        trust = (is_known & (quiet <= _OUTLYING * expected)) / scatter
        total = trust.sum(-1, keepdim=True)
        values = torch.stack([level, loud, quiet], 2)
        means = ratio(values @ trust[..., None], total[..., None])
        apart = values - means
        ll, la, lq, _, aa, aq, *_ = ((apart * trust[:, :, None]) @ apart.mT).flatten(2).split(1, 2)
        centre, mean_loud, mean_quiet = means.unbind(2)

        determinant = (ll * aa - la**2).clamp(min=0)
        leak = ratio(ll * aq - la * lq, determinant).clamp(0, _MOST_LEAK)
        gain = ratio(lq - leak * la, ll) / (1 - leak)
        # No count of patches averages away an error in the share of the signal that was taken off.
        doubt = _LEAK_DOUBT * trust * leaked
        sway = ratio((doubt * apart[:, :, 0]).sum(-1, keepdim=True), ll)
        gain_error = (ratio(aa, determinant, torch.inf) + sway**2).sqrt() / (1 - leak)
        if given_gain is None:
            is_demanded = gain > SIGNIFICANCE * gain_error
            leak = leak.where(is_demanded, ratio(aq, aa).clamp(0, _MOST_LEAK))
            gain = gain * is_demanded
        else:
            gain, gain_error = given_gain / unit.sqrt(), torch.zeros_like(gain)
        mean = ((mean_quiet - leak * mean_loud) / (1 - leak)).clamp(mean_quiet / 10, mean_quiet)
        # Dark patches of a counter hold one photon or none, and neither is an outlier.
        least = torch.maximum(0.05 * mean, 0.25 * gain**2).clamp(min=1e-12)
        variance = torch.addcmul(mean, gain, level - centre).maximum(least)
        leaked = leak * (loud - variance).clamp(min=0)

    count = ratio(total**2, trust.square().sum(-1, keepdim=True))  # of the patches that decided
    chance = ratio(count, (count - 3).clamp(min=0) * total, torch.inf)
    error = (chance + ratio(doubt.sum(-1, keepdim=True), total) ** 2).sqrt() / (1 - leak)
    size = unit.sqrt()
    line = origin + size * centre, unit * mean, unit * error, size * gain, size * gain_error
    return Regression(*line, unit * mean_loud)


def median(values: Tensor, is_used: Tensor) -> Tensor:
    return quantile(values, is_used, 0.5)


def quantile(values: Tensor, is_used: Tensor, share: float) -> Tensor:
    """Of the used values along the last axis, which stays; NaN if there are none."""
    step = values.shape[-1] // _MOST_SORTED | 1
    used = values.where(is_used, torch.nan)[..., ::step]
    return used.nanquantile(share, -1, keepdim=True, interpolation="lower")
