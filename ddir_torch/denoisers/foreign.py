"""Any callable as a prior."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..kernels.precision import call_in_own_precision
from ..kernels.vectors import each
from .prior import Prior, Scale
from .schedule import FIXED_STRENGTH

Denoiser = Callable[..., Tensor]

_SIGMA_NAMES = {"sigma", "noise_level", "noise_std", "std", "ths"}
_FULL_STRENGTH = 0.1  # the σ, over the contrast, from which on a denoiser without one acts in full


def as_prior(denoiser: Denoiser | Prior, images: Tensor) -> Prior:
    """`images` are like those it will get. Our own denoisers know a better form of themselves."""
    if isinstance(denoiser, Prior):
        return denoiser
    if not callable(denoiser) or isinstance(denoiser, type):
        raise TypeError(
            f"the denoiser must be a Prior or a callable such as Median(), not {denoiser!r}"
        )
    own_form = getattr(type(denoiser), "_as_prior", None)
    if own_form and (prior := own_form(denoiser, images)):
        return prior
    inner = _unwrapped(denoiser)
    second = next(iter(positional_parameters(inner)[1:]), None)
    # deepinv's denoisers all want σ, though some give it a default and some then ignore it.
    is_deepinv = any(kind.__module__.startswith("deepinv") for kind in type(inner).__mro__)
    needs = second is not None and (second.default is second.empty or is_deepinv)
    takes = needs or (second is not None and second.name in _SIGMA_NAMES)
    prior = CallablePrior(denoiser, takes, needs)
    return prior if takes and _heeds_sigma(prior, images) else FixedStrength(denoiser, takes, needs)


@dataclass
class CallablePrior(Prior):
    """`function(x)` or `function(x, sigma)`, with σ shaped (N, 1, 1, 1)."""

    function: Denoiser
    takes_sigma: bool = True
    needs_sigma: bool = True

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        strength = () if sigma is None or not self.takes_sigma else (each(sigma, images),)
        spare = images.clone()  # it may work in place
        out = call_in_own_precision(self.function, spare, *strength)
        if not isinstance(out, Tensor) or out.shape != images.shape:
            found = tuple(out.shape) if isinstance(out, Tensor) else type(out).__name__
            raise ValueError(
                f"the denoiser must return a tensor shaped like its input, {tuple(images.shape)}, "
                f"not {found}"
            )
        return out.to(images.dtype), warm_start


class FixedStrength(CallablePrior):
    """A denoiser that ignores σ is relaxed instead, as in DDIR."""

    schedule = FIXED_STRENGTH

    def regularize(
        self, images: Tensor, sigma: Tensor, scale: Scale, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        denoised, warm_start = super().regularize(images, sigma, scale, warm_start)
        share = (sigma / scale.contrast / _FULL_STRENGTH).clamp(max=1)
        return torch.lerp(images, denoised, each(share, images)), warm_start


def positional_parameters(function: Denoiser) -> list[inspect.Parameter]:
    function = function.forward if isinstance(function, nn.Module) else function
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # built in
        return []
    return [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]


@torch.no_grad()
def _heeds_sigma(prior: Prior, images: Tensor) -> bool:
    generator = torch.Generator().manual_seed(0)
    noisy = torch.rand(images[:1].shape, generator=generator).to(images)
    weak, strong = (prior.denoise(noisy, noisy.new_full((1,), s), noisy)[0] for s in (0.02, 0.2))
    return not torch.equal(weak, strong)


def _unwrapped(function: Denoiser) -> Denoiser:
    """torch's wrappers (compiled, parallel) take *args, which hides whether the network wants σ."""
    if isinstance(function, nn.Module) and type(function).__module__.startswith("torch."):
        children, spec = list(function.children()), inspect.getfullargspec(type(function).forward)
        if len(children) == 1 and spec.varargs:
            return _unwrapped(children[0])
    return function
