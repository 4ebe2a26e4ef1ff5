"""Call any denoiser in one way."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor, nn

from ..kernels.precision import call_in_own_precision
from ..kernels.vectors import each
from .tnrd import TNRD

_SIGMA_NAMES = {"sigma", "noise_level", "noise_std", "std", "ths"}


@dataclass(frozen=True)
class Denoiser:
    """`function(x)` or `function(x, sigma)`, with images (N, C, H, W) and σ as (N, 1, 1, 1)."""

    function: Callable[..., Tensor]
    takes_sigma: bool
    needs_sigma: bool

    @classmethod
    def of(cls, function: Callable[..., Tensor]) -> "Denoiser":
        if not callable(function) or isinstance(function, type):
            raise TypeError(f"the denoiser must be a callable such as Median(), not {function!r}")
        second = _second_parameter(function)
        if second is None:
            return cls(function, False, False)
        # deepinv's denoisers all want σ, though some give it a default of None.
        is_deepinv = any(kind.__module__.startswith("deepinv") for kind in type(function).__mro__)
        needed = second.default is second.empty or is_deepinv
        return cls(function, needed or second.name in _SIGMA_NAMES, needed)

    def __call__(self, images: Tensor, sigma: Tensor | None) -> Tensor:
        inputs = (images,) if sigma is None else (images, each(sigma))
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
