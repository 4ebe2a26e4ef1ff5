"""What a gradient through a plain function costs, beside one through `Blur`."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

import ddir_torch as ddir

from .timing import SIGMA, Setup, duration, measured, table

_STEPS = 6


def through_a_function(setup: Setup) -> str:
    truth, psf = setup.photographs(2, setup.size(128)), ddir.gaussian_psf(SIGMA).float()
    circular, zeros = (ddir.Blur(psf, edge).to(setup.device) for edge in ("circular", "zeros"))
    point = torch.zeros_like(truth[:1])
    point[..., 0, 0] = 1
    response, taps = torch.fft.rfft2(circular(point)), psf.to(truth)[None, None]
    functions = {
        "by FFT": (circular, lambda u: torch.fft.irfft2(response * torch.fft.rfft2(u))),
        "`lambda u: blur(u)`": (zeros, lambda u: zeros(u)),
        "by `conv2d`": (zeros, partial(functional.conv2d, weight=taps, padding="same")),
    }
    rows = []
    for name, (blur, function) in functions.items():
        data = measured(blur, truth, 0.01)[0]
        own, plain = (setup.warm_seconds(partial(_train, G, data)) for G in (blur, function))
        rows.append((name, duration(own), duration(plain), f"{plain / own:.1f}×"))
    note = f"{_STEPS} steps and their gradient, on 2 × {truth.shape[-1]}², with the noise given."
    return table("Training through it", ("the blur", "`Blur`", "function", "cost"), rows, note)


@torch.enable_grad()
def _train(operator: Callable[[Tensor], Tensor], data: Tensor) -> None:
    given = data.clone().requires_grad_()
    result = ddir.reconstruct(
        operator, given, noise_std=0.01, iterations=_STEPS, differentiable=True
    )
    result.image.square().sum().backward()
