"""Lights far brighter than the sensor's top, and the data as it would be without their excess.

How bright such a light was cannot be known, and least squares rings when it fits the fringe.
Richardson–Lucy does not, so a few of its steps stand in for the data there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..fidelity.photons import lucy_shortfall
from ..kernels.vectors import each, ratio
from ..operators.autograd_products import Map
from ..operators.base import Operator

# Light is relative to the sensor's top. Picked on training photographs with lamps added.
_SURVEY_STEPS, _STEPS = 10, 15
_LEAST_OVERFLOW, _LEAST_CARRIED = 0.3, 0.14  # a white area's overshoot carries up to 0.1
_COVER = 0.9  # of a lamp's light, at least, falls on full samples
_LAMP_LIGHT = 30
_FRINGE = 0.05  # the lamps' share of a sample's light from which on it says little of the rest
_DARKEST = 1e-3
_BARELY_SEEN, _WELL_SEEN = 0.05, 0.9  # of a typical pixel's light
# The rest was picked by eye on two real night scenes too.
_NOISE_ALLOWED, _SHADOW_ALLOWED = 1.5, 0.008
_ERROR, _RIM_ERROR = 0.15, 6  # of a stand-in, over what the steps leave unexplained
_RIM_LIGHT = 0.6


@dataclass(frozen=True)
class _Blur:
    """An operator scaled to keep an even light, and its adjoint scaled to take means."""

    forward: Map
    backward: Map
    is_seen: Tensor  # the pixels most of whose light falls on the sensor

    def around(self, samples: Tensor) -> Tensor:
        """The mean over the samples that share their light with each."""
        return self.forward(self.backward(samples)).clamp(min=0)


class StandIn(NamedTuple):
    """Data of the scene cut off at the top, and how to use it; all are shaped as the data.

    Attributes:
        share: of each sample that it replaces; 0 in a problem without highlights.
        error: the deviation that this adds.
    """

    light: Tensor
    share: Tensor
    error: Tensor


@torch.no_grad()
def stand_in(
    operator: Operator, light: Tensor, is_full: Tensor, noise: Tensor, guess: Tensor
) -> StandIn | None:
    """`light` is the data, and `noise` its deviation, over the top. None without a highlight."""
    blur, is_blur = _normalised(operator, guess)
    light = light.clamp(min=_DARKEST)
    start = guess * each(ratio(_total(light), _total(blur.forward(guess))), guess)
    start, cover = start.clamp(min=_DARKEST), blur.backward(is_full.to(light.dtype))
    scene = _surveyed(blur, light, is_full, start)
    overflow = (scene - 1).clamp(min=0) * ((cover > 0.5) & blur.is_seen)
    # White fills the sensor only where all the PSF lies on it; a lamp's overflow does it elsewhere.
    carried = blur.forward(overflow).minimum(1 - blur.forward(scene.clamp(max=1))) * is_full
    is_lit = (carried.flatten(1).amax(1) > _LEAST_CARRIED) & is_blur
    if not is_lit.any():
        return None

    is_near = blur.backward(blur.forward((overflow > _LEAST_OVERFLOW).to(light.dtype))) > 1e-3
    start = torch.where(is_near, _with_lamps(blur, light, is_full, start, cover), start)
    scene = _separated(blur, light, is_full, start, is_near)
    predicted, excess = blur.forward(scene), blur.forward((scene - 1).clamp(min=0) * is_near)

    # No PSF or tone curve is exact enough to tell a shadow from the light that spills into it.
    unexplained = blur.around(_over_channels((light - predicted.clamp(max=1)).square()))
    shadow = 1 / blur.around(1 / _over_channels(light)).clamp(min=1)
    allowed = (_NOISE_ALLOWED * each(noise, light)) ** 2 + (_SHADOW_ALLOWED * shadow) ** 2
    share = 1 - _trust(excess, predicted) / (1 + (unexplained / allowed) ** 2)
    share = share.where(each(is_lit, light), 0)
    # The steps leave a dark rim about a lamp, which the prior is left free to remove.
    darkness = (1 - light.amax(1, keepdim=True) / _RIM_LIGHT).clamp(min=0)
    rim = blur.forward(is_near.to(light.dtype)).clamp(0, 1) * darkness
    error = (share * unexplained).sqrt() * (_ERROR + _RIM_ERROR * rim)
    return StandIn(predicted - excess, share, error.where(share > 0, 0))


def _with_lamps(
    blur: _Blur, light: Tensor, is_full: Tensor, start: Tensor, cover: Tensor
) -> Tensor:
    """A lamp wherever nearly all the PSF lies on full samples, and its streak taken away."""
    is_free = ~is_full + light.new_tensor(1e-3)
    count, inverses = (blur.backward(blur.around(x)) for x in (is_free, is_free / light))
    ground = ratio(count, inverses, 1.0).clamp(_DARKEST, 1)  # a harmonic mean leans to the dark
    eroded = torch.lerp(ground, start, cover.clamp(0, 1) ** 4).minimum(start)
    whiteness = (2 * start.amin(1, keepdim=True) - 1).clamp(0, 1)  # or colours would part
    lamps = ((cover - _COVER) / (1 - _COVER)).clamp(0, 1)
    return torch.lerp(start, eroded, whiteness) * (1 + _LAMP_LIGHT * lamps)


def _normalised(operator: Operator, guess: Tensor) -> tuple[_Blur, Tensor]:
    """Also for which problems it is a blur: linear, and with no negative light."""
    push, pull = operator.linearize(guess)
    even = push(torch.ones_like(guess))
    gain = each(even.flatten(1).amax(1).clamp(min=1e-30), even)
    seen = pull(torch.ones_like(even))
    typical = each(ratio(_total(seen.square()), _total(seen)).clamp(min=1e-30), seen)
    is_blur = seen.flatten(1).amin(1) > -1e-3 * typical.flatten()
    if not operator.is_linear:
        predicted = operator(guess)
        is_blur &= _total((push(guess) - predicted).abs()) <= 1e-3 * _total(predicted.abs())
    scale = 1 / seen.maximum(_BARELY_SEEN * typical)
    is_seen = seen > _WELL_SEEN * typical
    return _Blur(lambda x: push(x) / gain, lambda x: pull(x) * scale, is_seen), is_blur


def _surveyed(blur: _Blur, light: Tensor, is_full: Tensor, scene: Tensor) -> Tensor:
    """Plain steps, which tell lamps from white areas."""
    ahead = scene
    for step in range(_SURVEY_STEPS):
        wanted = _shortfall(light, is_full, blur.forward(ahead))
        scene, ahead = _advanced(scene, ahead * (1 + blur.backward(wanted)), step)
    return scene


def _separated(
    blur: _Blur, light: Tensor, is_full: Tensor, scene: Tensor, is_near: Tensor
) -> Tensor:
    """Steps in which the lamps' fringes correct only the lamps (Whyte, Sivic and Zisserman)."""
    ahead = scene
    for step in range(_STEPS):
        predicted, excess = blur.forward(ahead), (ahead - 1).clamp(min=0) * is_near
        wanted = _shortfall(light, is_full, predicted)
        trusted = wanted * _trust(blur.forward(excess), predicted)
        change = torch.lerp(blur.backward(trusted), blur.backward(wanted), excess.clamp(max=1))
        scene, ahead = _advanced(scene, ahead * (1 + change), step)
    return scene


def _shortfall(light: Tensor, is_full: Tensor, predicted: Tensor) -> Tensor:
    """Relative to the prediction. A full sample has no light to spare."""
    shortfall = lucy_shortfall(light, predicted, light.new_full([1] * light.ndim, _DARKEST**2))
    return torch.where(is_full, shortfall.clamp(min=0), shortfall)


def _advanced(old: Tensor, new: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """The new scene, and the next step's start, with Nesterov's momentum on the logarithms."""
    new = new.clamp(min=_DARKEST**2)
    return new, new * (new / old) ** (step / (step + 3))


def _trust(excess: Tensor, predicted: Tensor) -> Tensor:
    return 1 / (1 + (excess / (_FRINGE * predicted.clamp(min=_DARKEST))) ** 2)


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def _over_channels(values: Tensor) -> Tensor:
    return values.mean(1, keepdim=True).expand_as(values)
