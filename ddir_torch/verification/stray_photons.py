"""In the dark, a few photons that fall together score higher than Gaussian noise ever would."""

import torch
from torch import Tensor

from ..kernels.elementwise import Samples, elementwise
from ..kernels.vectors import each, ratio
from . import pyramid
from .evidence import Evidence


def photon_scores(evidence: Evidence, gain: Tensor, deviations: list[Tensor]) -> list[Tensor]:
    """For each band and place, the most that one photon adds to the score."""
    photon = torch.zeros_like(evidence.measurement.data)
    middle = [side // 2 for side in photon.shape[2:]]
    photon.movedim((0, 1), (-2, -1))[tuple(middle)].fill_(1)
    traces = pyramid.bands(pyramid.smoothings(evidence.pull(photon)))
    axes, gain = tuple(range(2, photon.ndim)), gain / each(evidence.noise_std, photon) ** 2
    # A band's variance is the trace's energy, times the weight that the photon would get there.
    energies = (x.square().mean(axes, keepdim=True) * traces[0][0, 0].numel() for x in traces)
    return [
        sd * ratio(gain * trace.amax(axes, keepdim=True), energy)
        for sd, trace, energy in zip(deviations, traces, energies, strict=True)
    ]


@elementwise
def tempered(score: Samples, of_one_photon: Samples) -> Samples:
    """The Gaussian score that is as rare, by Bernstein's inequality."""
    return score / (1 + score.clamp(min=0) * of_one_photon / 3).sqrt()
