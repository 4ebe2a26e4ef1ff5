"""Split the data's spectrum into what the PSF passes of a scene, and everything else.

    power = S·|H|² + white + error / (1 + (|ω| / cutoff)^order)

The scene's S is a power law that varies with direction, and falls faster if the scene is soft.
The last term is what compression, demosaicing and a rough PSF leave: it fills the zeros of H,
but is gone at the highest frequencies, where white noise is read.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Switch = bool | tuple[bool, ...]

_STEPS = 8
_LONGEST_STEP = 1.5
_DAMPING = 3e-4
_SCENE_SCATTER = 0.15  # the variance of log S about its model, in training photographs
_USUAL_COST = 0.15  # of a fit to such a photograph
_LEFT_OUT = -60.0  # the logarithm of a term that is not fitted

_INF = float("inf")
# Each parameter's usual value, the weight that pulls it there, and its limits. Picked on training
# photographs. The starts of the levels come from the data.
_PARAMETERS = (
    (0.0, 0.0, -_INF, _INF),  # log S at |ω| = 1
    (2.4, 0.005, 0.0, 3.2),  # the exponent; Picard's condition is that S does not rise
    (0.05, 0.0, 0.0, _INF),  # softness: S falls by exp(−softness·ω²)
    *[(0.0, 0.003, -_INF, _INF)] * 6,  # harmonics of the direction
    (0.0, 0.0, -_INF, _INF),  # log white
    (0.0, 0.0, -_INF, _INF),  # log error
    (0.5, 0.02, -1.0, 1.0),  # log cutoff
    (4.5, 0.002, 2.0, 10.0),  # order
    (0.0, 0.03, -_INF, _INF),  # how the cutoff varies with direction, on a square grid
)
_LEVEL, _EXPONENT, _SOFTNESS, _WHITE, _ERROR = 0, 1, 2, 9, 10
_SHARP_SCENE_WEIGHT = 0.3  # on the softness, of a scene that is taken to be sharp


@dataclass(frozen=True)
class Spectrum:
    """N problems' `power` (N, M). It is on the host, where small fits are quick and float64 exists.

    Attributes:
        frequency: (M,), as down + i·across in radians per pixel.
        averaged: (N, 1 or M), how many independent readings each value is the mean of.
    """

    power: Tensor
    frequency: Tensor
    averaged: Tensor


class SpectralFit(NamedTuple):
    """For N problems and K PSFs, shaped (N, K).

    Attributes:
        cost: the mean of a robust square of log(power / model).
        variance: that of the white noise which would do the harm of all that is not signal.
    """

    cost: Tensor
    variance: Tensor


def evidence(cost: Tensor, lower: Tensor) -> Tensor:
    """A fall in cost. It counts less where the fit stays poor, as for a small picture or a page."""
    return (cost - lower) / (lower / _USUAL_COST).clamp(min=1)


def fit_spectrum(
    spectrum: Spectrum, passed: Tensor, *, has_error: Switch, is_sharp: Switch
) -> SpectralFit:
    """Gauss–Newton on logarithms, for |H|² (N or 1, K, M). A switch is for all K, or for each."""
    size, angle = spectrum.frequency.abs(), spectrum.frequency.angle()
    log_size = size.log()
    waves = [wave(order * angle) for order in (2, 4) for wave in (torch.cos, torch.sin)]
    basis = torch.stack(
        [size**0, -log_size, -(size**2), *waves, *(w * log_size for w in waves[:2])]
    )
    count = spectrum.averaged.clamp(min=1)[:, None]
    unit = spectrum.power.quantile(0.5, 1).clamp(min=1e-30)[:, None, None]
    # The logarithm of a mean of few readings is too low, by a known amount.
    target = (spectrum.power[:, None] / unit).clamp(min=1e-12).log() + count.log() - count.digamma()
    scatter = 4 * (_SCENE_SCATTER + 1 / count)
    weight = count / count.mean(-1, keepdim=True) / len(size)

    passed = passed.expand(len(target), -1, -1)
    table = passed.new_tensor(_PARAMETERS).T[:, None, None]
    start, pull, lowest, highest = table.repeat(1, *passed.shape[:2], 1)
    pull[..., _SOFTNESS] = _SHARP_SCENE_WEIGHT * passed.new_tensor(is_sharp)
    order, few = size.argsort(), len(size) // 10
    scene_levels = target + start[..., _EXPONENT, None] * log_size - passed.log()
    start[..., _LEVEL] = scene_levels[..., order[:few]].quantile(0.5, -1)
    floor = target[..., order[-few:]].quantile(0.5, -1)
    is_fitted = passed.new_tensor(has_error) > 0
    start[..., _WHITE] = torch.where(is_fitted, floor - 1, floor)
    start[..., _ERROR] = torch.where(is_fitted, floor + 2, _LEFT_OUT)

    now = start
    for step in range(_STEPS + 1):
        scene = (now[..., :_WHITE] @ basis).clamp(-40, 40).exp()
        white, level, cutoff, steepness, squareness = now[..., _WHITE:, None].unbind(-2)
        cutoff = cutoff + squareness * waves[2]
        beyond = (steepness * (log_size - cutoff)).sigmoid()
        signal, white, error = scene * passed, white.exp(), level.exp() * (1 - beyond)
        total = signal + white + error
        residual = target - total.log()
        tempering = 1 + residual.square() / scatter  # Cauchy's loss
        if step == _STEPS:
            break
        falling = error * beyond
        shapes = steepness, cutoff - log_size, steepness * waves[2]
        others = white.expand_as(error), error, *(falling * shape for shape in shapes)
        slopes = torch.cat([signal[..., None, :] * basis, torch.stack(others, -2)], -2)
        slopes = (slopes / total[..., None, :]).hardshrink(1e-9)  # denormal numbers are slow
        weighted = slopes * (weight / tempering)[..., None, :]
        downhill = (weighted @ residual[..., None])[..., 0] - pull * (now - start)
        free = torch.where(downhill < 0, now > lowest, now < highest)
        curvature = (weighted @ slopes.mT) * (free[..., None] & free[..., None, :])
        curvature += (pull + _DAMPING).diag_embed()
        change = torch.linalg.solve_ex(curvature, downhill * free).result
        change = change / (change.abs().amax(-1, keepdim=True) / _LONGEST_STEP).clamp(min=1)
        now = (now + change).clamp(lowest, highest)

    pull[..., _EXPONENT] = 0  # or a star field would buy a usual exponent with a false PSF
    cost = (weight * scatter * tempering.log()).sum(-1) + (pull * (now - start).square()).sum(-1)
    # The noise level decides only where the signal is about as strong, and by how much is at stake.
    stake = scene * (signal / total) * ((white + error) / total)
    log_variance = (stake * (white + error).log()).sum(-1) / stake.sum(-1)
    return SpectralFit(cost, unit[..., 0] * log_variance.exp())
