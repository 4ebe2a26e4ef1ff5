"""Call any denoiser in one way."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..kernels.precision import call_in_own_precision
from ..kernels.vectors import each
from .prior import Prior
from .tnrd import TNRD
from .total_variation import TotalVariation

_SIGMA_NAMES = {"sigma", "noise_level", "noise_std", "std", "ths"}


@dataclass(frozen=True)
class Denoiser:
    """`function(x)` or `function(x, sigma)`, with images (N, C, H, W) and σ as (N, 1, 1, 1)."""

    function: Callable[..., Tensor]
    takes_sigma: bool
    needs_sigma: bool
    heeds_sigma: bool

    @classmethod
    def of(cls, function: Callable[..., Tensor], images: Tensor) -> "Denoiser":
        """`images` are like those it will get."""
        if not callable(function) or isinstance(function, type):
            raise TypeError(f"the denoiser must be a callable such as Median(), not {function!r}")
        second = _second_parameter(function)
        # deepinv's denoisers all want σ, though some give it a default and some then ignore it.
        is_deepinv = any(kind.__module__.startswith("deepinv") for kind in type(function).__mro__)
        needs = second is not None and (second.default is second.empty or is_deepinv)
        takes = needs or (second is not None and second.name in _SIGMA_NAMES)
        denoiser = cls(function, takes, needs, takes)
        if takes and not isinstance(function, Prior | TNRD | TotalVariation):
            generator = torch.Generator().manual_seed(0)
            noisy = torch.rand(images[:1].shape, generator=generator).to(images)
            with torch.no_grad():
                weak, strong = (denoiser(noisy, noisy.new_full((1,), s)) for s in (0.02, 0.2))
            return cls(function, takes, needs, not torch.equal(weak, strong))
        return denoiser

    def __call__(self, images: Tensor, sigma: Tensor | None) -> Tensor:
        inputs = (images,) if sigma is None or not self.takes_sigma else (images, each(sigma))
        if isinstance(self.function, TNRD):  # follows its input by itself
            return self.function(*inputs)
        out = call_in_own_precision(self.function, *inputs)
        if not isinstance(out, Tensor) or out.shape != images.shape:
            found = tuple(out.shape) if isinstance(out, Tensor) else type(out).__name__
            raise ValueError(
                f"the denoiser must return a tensor shaped like its input, {tuple(images.shape)}, "
                f"not {found}"
            )
        return out.to(images.dtype)


def _second_parameter(function: Callable[..., Tensor]) -> inspect.Parameter | None:
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except ValueError:  # built in
        return None
    positional = [p for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return positional[1] if len(positional) > 1 else None
