"""How the default method lowers its denoiser's strength σ."""

import math
from typing import NamedTuple

from torch import Tensor

from ..kernels.vectors import root

_LEAST_SIGMA = 3e-4  # below it, float32's rounding shows
_NOISY = 0.27  # the root of the relative noise from which on the noisy rate holds


class Schedule(NamedTuple):
    """σ and the noise are relative to the image's contrast.

    Attributes:
        first: the first σ.
        last: the last σ, over the root of the noise.
        clean_rate: the factor by which a step lowers σ for clean data, which rewards a slow fall.
        noisy_rate: that factor for noisy data.
        settled_change: a step that moves the image by less than this share of σ ends the run.
        easy_removal: what the denoiser may remove, over σ, before the data step is damped more.
        weight: of the prior against the data.
        dual_share: how much of ADMM's dual variable is kept; 0 is half-quadratic splitting.
    """

    first: float
    last: float
    clean_rate: float
    noisy_rate: float
    settled_change: float
    easy_removal: float = math.inf
    weight: float = 0.4
    dual_share: float = 1.0

    def descent(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The last σ, and the factor by which each step lowers σ until then."""
        level = root(noise)
        slope = (self.noisy_rate - self.clean_rate) / _NOISY
        rate = (self.clean_rate + slope * level).clamp(min=self.noisy_rate)
        return (self.last * level).clamp(min=_LEAST_SIGMA), rate


# All were picked on crops of training photographs and on random shapes.
CONVEX = Schedule(0.15, 0.21, 0.75, 0.45, 0.02)
# Noise that slips past a small filter is taken for detail, so the data step lets less through.
DIFFUSION = Schedule(0.3, 0.075, 0.82, 0.7, 0.2, easy_removal=0.45)
# The default prior for blurs was trained on this one, so a change needs new weights.
BLUR = DIFFUSION._replace(noisy_rate=0.55)
# So was that for a model of which nothing is known, on this one.
GENERAL = Schedule(1.0, 0.06, 0.85, 0.85, 0.2, weight=0.5)
FIXED_STRENGTH = Schedule(0.06, 0.06, 0.8, 0.8, 0.2, easy_removal=0.45)
# A deep network expects white noise, and the dual variable is not white.
LEARNED = Schedule(0.6, 0.085, 0.8, 0.62, 0.2, weight=0.33, dual_share=0.3)
