"""How the default method lowers its denoiser's strength σ."""

from typing import NamedTuple

from torch import Tensor

from ..denoisers.foreign import Denoiser
from ..kernels.vectors import root

_LEAST_SIGMA = 3e-4
_NOISY = 0.27  # the root of the relative noise from which on the noisy rate holds


class Schedule(NamedTuple):
    """σ and the noise are relative to the image's contrast."""

    first: float
    last: float  # times the root of the noise
    clean_rate: float  # clean data rewards a slow fall
    noisy_rate: float
    settled_change: float  # of σ

    def descent(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The last σ, and the factor by which each step lowers σ until then."""
        level = root(noise)
        slope = (self.noisy_rate - self.clean_rate) / _NOISY
        rate = (self.clean_rate + slope * level).clamp(min=self.noisy_rate)
        return (self.last * level).clamp(min=_LEAST_SIGMA), rate


def schedule_for(denoiser: Denoiser) -> Schedule:
    """Picked on crops of training photographs and on random shapes."""
    if denoiser.is_tv:
        return Schedule(0.15, 0.21, 0.75, 0.45, 0.02)
    if denoiser.heeds_sigma:
        return Schedule(0.3, 0.075, 0.82, 0.7, 0.2)
    return Schedule(0.06, 0.06, 0.8, 0.8, 0.2)
