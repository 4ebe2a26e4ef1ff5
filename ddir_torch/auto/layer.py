"""Reconstruction as a layer or a data transform."""

import copy
import inspect
import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..operators.base import Map
from .reconstruct import reconstruct


class Reconstructor(nn.Module):
    """`reconstruct(operator, data, **options).image`, as a module.

    It owns the operator, the denoiser and any tensor among the options, so `.to()`, `parameters()`
    and `state_dict()` cover them. Like a torchvision v2 transform it also takes whole samples:
    it reconstructs their `tv_tensors.Image`s, or else the first tensor, and passes the rest on.
    """

    def __init__(
        self, operator: Map, denoiser: Callable[..., Tensor] | None = None, **options: Any
    ) -> None:
        super().__init__()
        inspect.signature(reconstruct).bind(operator, None, **options)  # refuse unknown names now
        self.operator, self.denoiser, self._names = operator, denoiser, list(options)
        for name, value in options.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def forward(self, *inputs: Any) -> Any:
        sample, leaves = inputs[0] if len(inputs) == 1 else inputs, list[Any]()
        _map_leaves(leaves.append, sample)
        tv_tensors = sys.modules.get("torchvision.tv_tensors")
        pictures = (tv_tensors.Image, tv_tensors.Video) if tv_tensors else ()
        others = tv_tensors.TVTensor if tv_tensors else ()
        plain = [
            i for i, x in enumerate(leaves) if isinstance(x, Tensor) and not isinstance(x, others)
        ]
        chosen = [i for i, x in enumerate(leaves) if isinstance(x, pictures)] or plain[:1]
        if not chosen:
            kinds = ", ".join(type(leaf).__name__ for leaf in leaves)
            raise TypeError(f"there is no image tensor in the input ({kinds}); convert it first")
        options = {name: getattr(self, name) for name in self._names}
        for i in chosen:
            image = reconstruct(self.operator, leaves[i], denoiser=self.denoiser, **options).image
            leaves[i] = (
                image.as_subclass(type(leaves[i])) if isinstance(leaves[i], pictures) else image
            )
        return _map_leaves(lambda _: leaves.pop(0), sample)


def _map_leaves(function: Callable[[Any], Any], sample: Any) -> Any:
    """The same nest of dicts, lists and tuples, with `function` applied to all else in order."""
    if isinstance(sample, dict):
        mapped = copy.copy(sample)
        mapped.update({name: _map_leaves(function, part) for name, part in sample.items()})
        return mapped
    if isinstance(sample, list | tuple):
        rebuild = getattr(sample, "_make", type(sample))  # a named tuple takes its fields apart
        return rebuild([_map_leaves(function, part) for part in sample])
    return function(sample)
