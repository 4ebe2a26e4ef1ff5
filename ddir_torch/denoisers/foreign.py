"""Call any denoiser in one way."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..kernels.precision import call_in_own_precision
from ..kernels.vectors import each
from .median import Median
from .prior import Prior
from .tnrd import TNRD
from .total_variation import TotalVariation

_OURS = (Median, Prior, TNRD, TotalVariation)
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
        if type(function) is TNRD and function.filters.device != images.device:
            function = _on_device(function, images.device)
        inner = _unwrapped(function)
        second = next(iter(positional_parameters(inner)[1:]), None)
        # deepinv's denoisers all want σ, though some give it a default and some then ignore it.
        is_deepinv = any(kind.__module__.startswith("deepinv") for kind in type(inner).__mro__)
        needs = second is not None and (second.default is second.empty or is_deepinv)
        takes = needs or (second is not None and second.name in _SIGMA_NAMES)
        denoiser = cls(function, takes, needs, takes)
        if not takes or denoiser.is_ours:
            return denoiser
        generator = torch.Generator().manual_seed(0)
        noisy = torch.rand(images[:1].shape, generator=generator).to(images)
        with torch.no_grad():
            weak, strong = (denoiser(noisy, noisy.new_full((1,), s)) for s in (0.02, 0.2))
        return cls(function, takes, needs, not torch.equal(weak, strong))

    def first_hint(self, images: Tensor) -> Tensor:
        """What the denoiser carries from one step to the next: for most, nothing."""
        count, channels, *sides = images.shape
        return images.new_zeros((count, channels, 2, *sides) if self._is_warm else (count, 0))

    def resume(self, images: Tensor, sigma: Tensor | None, hint: Tensor) -> tuple[Tensor, Tensor]:
        """The denoised images, and the next hint."""
        if self._is_warm:
            return self.function._resume(images, sigma, hint)  # type: ignore[attr-defined]
        return self(images, sigma), hint

    @property
    def is_ours(self) -> bool:
        """If so, it leaves its input alone and keeps no hold on its output."""
        return type(self.function) in _OURS

    @property
    def is_tv(self) -> bool:
        return isinstance(self.function, TotalVariation)

    @property
    def _is_warm(self) -> bool:
        return isinstance(self.function, TotalVariation) and self.function.warm_start

    def __call__(self, images: Tensor, sigma: Tensor | None) -> Tensor:
        strength = () if sigma is None or not self.takes_sigma else (each(sigma),)
        if self.is_ours:
            return self.function(images, *strength)
        spare = images.clone()  # it may work in place
        out = call_in_own_precision(self.function, spare, *strength)
        if not isinstance(out, Tensor) or out.shape != images.shape:
            found = tuple(out.shape) if isinstance(out, Tensor) else type(out).__name__
            raise ValueError(
                f"the denoiser must return a tensor shaped like its input, {tuple(images.shape)}, "
                f"not {found}"
            )
        return out.to(images.dtype)


def _on_device(tnrd: TNRD, device: torch.device) -> TNRD:
    """Copy the weights once rather than in each step. Gradients still reach the originals."""
    twin = copy.copy(tnrd)
    twin._parameters = {}
    twin._buffers = {name: weights.to(device) for name, weights in tnrd.named_parameters()}
    return twin


def _unwrapped(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """torch's wrappers take *args, which hides whether the network wants σ."""
    if isinstance(function, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(function.module)
    inner = getattr(function, "_orig_mod", None)  # torch.compile
    return function if inner is None else _unwrapped(inner)


def positional_parameters(function: Callable[..., Tensor]) -> list[inspect.Parameter]:
    function = function.forward if isinstance(function, nn.Module) else function
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # built in
        return []
    return [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
