"""One robust fit of the variance to the energies of many patches.

    quiet = variance + leak·(loud − variance),    variance = mean + gain·(level − centre)

The middle term is the signal that the probes let through. Without it, detail would pass for noise,
and detail that grows with the brightness for photon noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import ranks
from ...kernels.elementwise import Samples, Scalars, Sums, elementwise
from ...kernels.vectors import ratio
from .probes import Patches

SIGNIFICANCE = 3.5  # standard errors, from which on the data demands a term
_ROUNDS = 8
_MOST_SORTED = 2**11  # more would not sharpen a median
_CANCELLED = 1e-5  # of a second moment: if centring leaves less, it leaves rounding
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
        return _line_at(level, self.centre, self.variance, self.gain)

    def unless(self, is_taken: Tensor, other: "Regression") -> "Regression":
        return Regression(*torch.stack(other).where(is_taken, torch.stack(self)))


@elementwise
def _line_at(level: Samples, centre: Samples, variance: Samples, gain: Samples) -> Samples:
    return (variance + gain * (level - centre)).clamp(min=0)


def regress(patches: Patches, freedom: float, given_gain: float | None = None) -> Regression:
    """A trimmed gamma regression, for patches of so many degrees of `freedom`.

    NaN marks a patch that says nothing.
    """
    level, quiet, loud = (x.flatten(0, 1).contiguous() for x in patches)
    samples = _known(level, quiet, loud)
    # Most patches of a photon counter can be empty, so the start is the median of the others.
    origin, unit = (ranks.nanmedian(_sample_of(x), -1) for x in samples)
    level, quiet, loud, origin, unit, zero, one = _standardised(level, quiet, loud, origin, unit)
    known_gain = None if given_gain is None else given_gain / unit.sqrt()
    fit = _Fit(zero, one, one, one, zero, zero, zero, zero)
    for _ in range(_ROUNDS):
        moments = _moments(level, quiet, loud, freedom, *fit[:-2])
        fit = _Fit(*_refitted(*moments, *fit[:3], known_gain))
    found = _in_own_units(origin, unit, *fit)
    return Regression(*(x.view(*patches.level.shape[:2], 1) for x in found))


class _Fit(NamedTuple):
    """In the standardised units, for each channel. The first three are the patches' means."""

    centre: Tensor
    mean_quiet: Tensor
    mean_loud: Tensor
    mean: Tensor
    gain: Tensor
    leak: Tensor
    mean_error: Tensor
    gain_error: Tensor


@elementwise
def _known(level: Samples, quiet: Samples, loud: Samples) -> tuple[Samples, Samples]:
    is_known = level.isfinite() & quiet.isfinite() & loud.isfinite()
    return level.where(is_known, torch.nan), quiet.where(is_known & (quiet > 0), torch.nan)


@elementwise
def _standardised(
    level: Samples, quiet: Samples, loud: Samples, origin: Scalars, unit: Scalars
) -> tuple[Samples, Samples, Samples, Scalars, Scalars, Scalars, Scalars]:
    """Only `quiet` keeps the NaN. The origin and the unit come back too, and then 0 and 1."""
    is_known = level.isfinite() & quiet.isfinite() & loud.isfinite()
    origin, unit = origin.masked_fill(origin.isnan(), 0), unit.masked_fill(unit.isnan(), 1)
    level = ((level - origin) / unit.sqrt()).where(is_known, 0)
    quiet, loud = (quiet / unit).where(is_known, torch.nan), (loud / unit).where(is_known, 0)
    return level, quiet, loud, origin, unit, torch.full_like(unit, 0), torch.full_like(unit, 1)


@elementwise
def _moments(
    level: Samples, quiet: Samples, loud: Samples, freedom: float,
    centre: Scalars, mean_quiet: Scalars, mean_loud: Scalars,
    mean: Scalars, gain: Scalars, leak: Scalars,
) -> tuple[Sums, Sums, Sums, Sums, Sums, Sums, Sums, Sums, Sums, Sums, Sums, Sums]:  # fmt: skip
    """Weighted by the last fit, and about its means: x is the level, q quiet and a loud."""
    # Dark patches of a counter hold one photon or none, and neither is an outlier.
    least = torch.maximum(0.05 * mean, 0.25 * gain**2).clamp(min=1e-12)
    variance = (mean + gain * (level - centre)).maximum(least)
    leaked = leak * (loud - variance).clamp(min=0)
    expected = variance + leaked
    is_used = quiet <= _OUTLYING * expected
    trust = is_used / (2 / freedom * expected**2 + (_LEAK_SCATTER * leaked) ** 2)
    x, q, a = level - centre, (quiet - mean_quiet).where(is_used, 0), loud - mean_loud
    # No count of patches averages away an error in the share of the signal that was taken off.
    doubt, tx, ta = _LEAK_DOUBT * trust * leaked, trust * x, trust * a
    second = tx * x, tx * q, tx * a, ta * q, ta * a
    return trust, trust * trust, doubt, doubt * x, tx, trust * q, ta, *second


@elementwise
def _refitted(
    total: Scalars, squares: Scalars, doubt: Scalars, doubt_x: Scalars,
    x: Scalars, q: Scalars, a: Scalars,
    xx: Scalars, xq: Scalars, xa: Scalars, aq: Scalars, aa: Scalars,
    centre: Scalars, mean_quiet: Scalars, mean_loud: Scalars, given_gain: Scalars | None,
) -> tuple[Scalars, Scalars, Scalars, Scalars, Scalars, Scalars, Scalars, Scalars]:  # fmt: skip
    """The next `_Fit`, from the `_moments` about the last one's means."""
    dx, dq, da = ratio(x, total), ratio(q, total), ratio(a, total)
    pairs = (centre, dx), (mean_quiet, dq), (mean_loud, da)
    centre, mean_quiet, mean_loud = ((old + change).where(total > 0, 0) for old, change in pairs)
    xq, xa, aq = xq - x * dq, xa - x * da, aq - a * dq
    xx, aa = (
        (raw - shift).where(raw - shift > _CANCELLED * raw, 0)
        for raw, shift in ((xx, x * dx), (aa, a * da))
    )

    determinant = (xx * aa - xa**2).clamp(min=0)
    leak = ratio(xx * aq - xa * xq, determinant).clamp(0, _MOST_LEAK)
    if given_gain is None:
        gain, sway = ratio(xq - leak * xa, xx) / (1 - leak), ratio(doubt_x - doubt * dx, xx)
        gain_error = (ratio(aa, determinant, torch.inf) + sway**2).sqrt() / (1 - leak)
        is_demanded = gain > SIGNIFICANCE * gain_error
        leak = leak.where(is_demanded, ratio(aq, aa).clamp(0, _MOST_LEAK))
        gain = gain * is_demanded
    else:
        gain, gain_error = given_gain, torch.full_like(total, 0)
    mean = ((mean_quiet - leak * mean_loud) / (1 - leak)).clamp(mean_quiet / 10, mean_quiet)
    count = ratio(total**2, squares)  # of the patches that decided
    chance = ratio(count, (count - 3).clamp(min=0) * total, torch.inf)
    error = (chance + ratio(doubt, total) ** 2).sqrt() / (1 - leak)
    return centre, mean_quiet, mean_loud, mean, gain, leak, error, gain_error


@elementwise
def _in_own_units(
    origin: Scalars, unit: Scalars, centre: Scalars, mean_quiet: Scalars, mean_loud: Scalars,
    mean: Scalars, gain: Scalars, leak: Scalars, mean_error: Scalars, gain_error: Scalars,
) -> tuple[Scalars, Scalars, Scalars, Scalars, Scalars, Scalars]:  # fmt: skip
    size = unit.sqrt()
    line = origin + size * centre, unit * mean, unit * mean_error, size * gain, size * gain_error
    return *line, unit * mean_loud


def median(values: Tensor, is_used: Tensor) -> Tensor:
    return ranks.nanmedian(_sample_of(values).where(_sample_of(is_used), torch.nan), -1, True)


def quantile(values: Tensor, is_used: Tensor, share: float) -> Tensor:
    """Of the used values along the last axis, which stays; NaN if there are none."""
    used = _sample_of(values).where(_sample_of(is_used), torch.nan)
    return ranks.nanquantile(used, share, -1, True)


def _sample_of(values: Tensor) -> Tensor:
    return values[..., :: values.shape[-1] // _MOST_SORTED | 1]
