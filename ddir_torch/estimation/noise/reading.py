"""Read the noise model from a measurement."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...fidelity.censoring import censored_moments
from ...fidelity.measurement import Measurement
from ...fidelity.photons import NoiseLine
from ...kernels.vectors import each, ratio, rounding
from ...operators.base import Operator
from ...operators.scanner import scanner_in
from ..gaps import pile_at_top
from .ground import Ground, read_ground
from .lines import quietest_lines
from .piles import is_darkness, is_drawing
from .probes import SIDE, SPECTRUM_GRID, Patches, Probes, picture_probes, scan_probes
from .regression import SIGNIFICANCE, Regression, median, quantile, regress

_MOST_CUT = 0.85  # of a patch; with more, too little of its noise is left to be read
_CORRELATED = 1.5  # times the finest patterns' energy; less does no harm, and may be signal
_LOW, _LOW_OF_NOISE = 0.05, 0.63  # a share of the patches, and the loud energy that they stay under
_EVEN = 3  # times that energy is the median patch's at most, for noise
_LOWER = 2.5  # standard errors; signal only adds, so a lower reading needs less evidence
_WIDTHS = 3  # of a scan's probes, each twice the last
_BLIND_WIDTH = 3.0  # times what the rim moves from view to view, over π


class Reading(NamedTuple):
    """What N problems show of their noise.

    Attributes:
        fit: the variance of the white noise that would do the same harm, for each channel.
        correlation: between neighbours, (N,); 0 unless the data demands it.
        cut: (N,), the value at which samples were cut off from below, or −∞.
    """

    fit: Regression
    ground: Ground
    correlation: Tensor
    cut: Tensor

    @property
    def variance(self) -> Tensor:
        """Each channel's mean, (N, C, 1)."""
        return self.fit.at(self.ground.mean)

    def line(self, data: Tensor) -> NoiseLine:
        """From the darkest level up."""
        return line_for(data, self.ground.level, self.fit.gain, self.fit.at(self.ground.level))


def line_for(data: Tensor, *terms: Tensor) -> NoiseLine:
    """From terms (N, C, 1)."""
    return NoiseLine(*(x.view(*data.shape[:2], *[1] * (data.ndim - 2)) for x in terms))


def can_be_read(data: Tensor) -> bool:
    return min(data.shape[-2:]) >= SIDE and not data.is_complex()


def reading_of(operator: Operator, measurement: Measurement) -> Reading:
    """`read_noise`, once for each measurement."""
    if "noise" not in measurement.memo:
        measurement.memo["noise"] = read_noise(operator, measurement.data, measurement.weights)
    return measurement.memo["noise"]


@torch.no_grad()
def read_noise(
    operator: Operator, data: Tensor, weights: Tensor | None, gain: float | None = None
) -> Reading:
    """For a bound operator and a flat batch that `can_be_read`. A given `gain` is kept."""
    data = data.detach()
    scanner = scanner_in(operator, data)
    if scanner is not None:
        angles, order = scanner.angles_deg.cpu().sort(stable=True)
        order = order.to(data.device)
        data, weights = data[..., order, :], None if weights is None else weights[..., order, :]
    top, bottom = pile_at_top(data), pile_at_top(-data)
    cut = data.new_full((len(data),), -torch.inf) if bottom is None else -bottom
    probes, broad = picture_probes(operator.transfer_power(data, SPECTRUM_GRID), data)
    if bottom is not None:
        is_lowest = data <= each(cut, data)
        cut = cut.masked_fill(is_darkness(probes, data, cut), -torch.inf)
    is_cut = None if bottom is None else data <= each(cut, data)
    if is_cut is not None:  # rounded data was cut half a step higher
        cut = (cut + data.masked_fill(is_cut, torch.inf).flatten(1).amin(1)) / 2
        data = data.maximum(each(cut, data))
    is_full = None if top is None else data >= each(top, data)
    is_piled = torch.zeros_like(data, dtype=torch.bool) if is_full is None else is_full
    is_piled = is_piled if bottom is None else is_piled | is_lowest
    if weights is not None:
        data = data.masked_fill(weights == 0, torch.nan)

    def read(probes: Probes) -> tuple[Patches, Regression]:
        patches = _patches(probes, data, weights, is_cut, is_full)
        return patches, regress(patches, probes.freedom, gain)

    patches, fit = read(probes)
    if scanner is None:
        fit = _surer(fit, read(broad)[1])
        share = quietest_lines(data, is_piled, fit)
        if top is not None or bottom is not None:
            share = share.masked_fill(is_drawing(data, fit.variance), 0)
        fit = _weakened(fit, share)
    ground = read_ground(data, is_cut, fit)
    if scanner is None:
        excess = _even_excess(ratio(patches.loud, fit.at(patches.level), torch.nan).flatten(1))
        return Reading(fit, ground, _correlation(excess, *probes.likeness((2, 3))), cut)

    finest, width = fit.at(ground.mean), float(angles.diff().median()) * data.shape[-1] / 360
    may_rise = torch.ones_like(finest, dtype=torch.bool)
    for doubling in range(_WIDTHS):  # wider probes see less of the sample, and all of the noise
        wider = scan_probes(round(_BLIND_WIDTH * max(width, 1) * 2**doubling), data)
        if wider.fit_in(data):
            fit, may_rise = _better(fit, *read(wider), may_rise)
    excess = ratio(fit.at(ground.mean), finest).mean((1, 2))
    return Reading(fit, ground, _correlation(excess, probes.likeness((3,))[0], 1), cut)


def _patches(
    probes: Probes,
    data: Tensor,
    weights: Tensor | None,
    is_cut: Tensor | None,
    is_full: Tensor | None,
) -> Patches:
    """As they would be at a weight of 1, and without the cuts."""
    level, quiet, loud = probes.read(data)
    share = torch.ones_like(level) if weights is None else probes.mean(1 / weights)
    # An exactly flat patch was never noisy, unless it is a counter's darkness.
    darkest = level.nan_to_num(torch.inf).amin(2, keepdim=True)
    is_dark = level <= darkest + rounding(data) * darkest.abs()
    is_flat = loud.sqrt() <= 1e-2 * torch.finfo(data.dtype).eps * level.abs()
    share = share.masked_fill(is_flat & ~is_dark, torch.nan)
    quiet, loud = quiet / share, loud / share
    for side, is_censored in ((-1, is_cut), (1, is_full)):
        if is_censored is not None:
            cut = probes.mean(is_censored.to(data.dtype))
            kept, shift = censored_moments(cut)
            kept = kept.where(cut < _MOST_CUT, torch.nan)
            # Only noise that is near the cut is lost, however bright the rest of a patch is.
            there = median(quiet / kept, cut > 1 - _MOST_CUT).nan_to_num() * probes.mean_over_median
            level = level + side * shift * there.sqrt()
            quiet, loud = (x + (1 - kept) * there for x in (quiet, loud))
    return Patches(level, quiet, loud)


def _surer(one: Regression, other: Regression) -> Regression:
    """The other fit where its errors are smaller, and it is not higher for the signal in it."""
    is_alike = other.variance < one.at(other.centre) + 2 * one.variance_error
    return one.unless(is_alike & (other.gain_error < one.gain_error), other)


def _weakened(fit: Regression, share: Tensor) -> Regression:
    """White noise with this share of the fit's variance. Where the share is NaN, the fit stands."""
    zero = torch.zeros_like(fit.gain)
    weak = fit._replace(variance=share * fit.variance, variance_error=zero, gain=zero)
    return fit.unless(share.isfinite(), weak)


def _better(
    fine: Regression, patches: Patches, wide: Regression, may_rise: Tensor
) -> tuple[Regression, Tensor]:
    """The wide probes' fit if it is clearly lower, or higher as correlated noise is, or surer.

    With it comes whether it rose. Correlated noise rises from the first widening on.
    """
    factor = ratio(wide.variance, fine.at(wide.centre), 1.0)
    fine_error, error = (ratio(x.variance_error, x.variance, torch.inf) for x in (fine, wide))
    is_higher = may_rise & (factor.log() > SIGNIFICANCE * error.hypot(fine_error))
    is_noise = wide.loud < _CORRELATED * wide.variance  # a signal would be far stronger in those
    # The pixel grid's ripple grows with the signal too, but unlike photon noise it averages out.
    is_bright = patches.level > median(patches.level, patches.level.isfinite())
    is_ripple = median(patches.quiet / fine.at(patches.level), is_bright) < 1 / 2
    flat = fine._replace(gain=torch.zeros_like(fine.gain))
    if_ripple = flat.unless(wide.variance + wide.variance_error < fine.variance, wide)
    is_lower = factor.log() < -_LOWER * error
    is_taken = is_lower | ((is_higher | (error < fine_error)) & (is_noise | (factor < 1)))
    # Few patches show the level, but not how it rises.
    wide = wide._replace(gain=wide.gain.where((wide.gain > 0) | is_lower, factor * fine.gain))
    # What was picked for being low is too low on average.
    wide = wide.unless(is_lower, wide._replace(variance=wide.variance + wide.variance_error))
    fit = fine.unless(is_taken, wide).unless(is_ripple & (fine.gain > 0), if_ripple)
    return fit, is_higher & is_taken


def _even_excess(excess: Tensor) -> Tensor:
    """What the patches (N, patches) have in common, if they are as alike as noise is. Else 1."""
    low, usual = (quantile(excess, excess > 0, share)[:, 0] for share in (_LOW, 0.5))
    return torch.where(usual < _EVEN * low, low / _LOW_OF_NOISE, 1)


def _correlation(excess: Tensor, fine: Tensor, coarse: Tensor | float) -> Tensor:
    """That of noise blurred by a discrete Gaussian, from its energy in two sets of patterns.

    Its spectrum is exp(t·cos ω), and a pattern's `likeness` is its mean of cos ω.
    """
    t = excess.where(excess > _CORRELATED, 1).log() / (coarse - fine)
    return torch.special.i1e(t) / torch.special.i0e(t)
