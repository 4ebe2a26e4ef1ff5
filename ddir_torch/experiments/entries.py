"""What a sweep may compare, each turned into one kind of call."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..auto.reconstruct import estimate_noise, reconstruct
from ..denoisers.foreign import positional_parameters
from ..operators.base import Map
from ..solver.method import Method
from ..solver.result import Result

Entry = Method | Callable[..., Tensor] | Mapping[str, Any]

_KEYWORDS = sorted(set(inspect.signature(reconstruct).parameters) - {"operator", "data"})


@dataclass(frozen=True)
class Baseline:
    """The outcome of a plain function, which has no stopping index and no status."""

    image: Tensor
    delta: Tensor | None


Runner = Callable[[Map, Tensor, Tensor | None, Tensor | None], Result | Baseline]


def as_runner(name: str, entry: Entry) -> Runner:
    """A function of (operator, data, δ or None to estimate it, truth or None for no history)."""
    if isinstance(entry, Method):
        return partial(_solve, {"method": entry})
    if isinstance(entry, Mapping):
        if unknown := [key for key in entry if key not in _KEYWORDS]:
            raise ValueError(
                f"methods[{name!r}] holds {unknown}, but reconstruct takes {', '.join(_KEYWORDS)}"
            )
        return partial(_solve, entry)
    if isinstance(entry, type) or not callable(entry):
        raise TypeError(
            f"methods[{name!r}] must be a method such as DDIR(), a denoiser such as Median(), a "
            f"dict of reconstruct's keywords or a function (operator, data, delta), not {entry!r}"
        )
    parameters = positional_parameters(entry)
    required = sum(p.default is p.empty for p in parameters)
    if required >= 3 or (parameters and parameters[0].name == "operator"):
        return partial(_call_baseline, name, entry, len(parameters) > 2)
    return partial(_solve, {"denoiser": entry})


def _solve(
    keywords: Mapping[str, Any],
    operator: Map,
    data: Tensor,
    delta: Tensor | None,
    truth: Tensor | None,
) -> Result:
    noise = {} if "noise_std" in keywords else {"delta": delta}
    arguments: dict[str, Any] = {"truth": truth, **noise, **keywords}
    return reconstruct(operator, data, **arguments)


def _call_baseline(
    name: str,
    function: Callable[..., Tensor],
    takes_delta: bool,
    operator: Map,
    data: Tensor,
    delta: Tensor | None,
    truth: Tensor | None,
) -> Baseline:
    # Copies, so that a function that works in place cannot change the next method's problem.
    if takes_delta:
        if delta is None:
            delta = estimate_noise(operator, data) * data.shape[-3:].numel() ** 0.5
        image = function(operator, data.clone(), delta.clone())
    else:
        image, delta = function(operator, data.clone()), None
    if not isinstance(image, Tensor):
        raise TypeError(
            f"methods[{name!r}] must return a tensor, not {type(image).__name__}; "
            "convert an array with torch.as_tensor"
        )
    return Baseline(image.to(data.device), delta)
