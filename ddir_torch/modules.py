"""Copies of torch modules that leave the original as it is."""

import copy
from typing import TypeVar

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def with_parts(module: Module, **parts: nn.Module | Tensor) -> Module:
    """A shallow copy with other children or tensors. Gradients flow through those as they are."""
    changed = copy.copy(module)
    registries = {name: kept for name, kept in vars(module).items() if isinstance(kept, dict | set)}
    vars(changed).update({name: copy.copy(kept) for name, kept in registries.items()})
    for name, part in parts.items():
        delattr(changed, name)
        if isinstance(part, Tensor):
            changed.register_buffer(name, part)
        else:
            changed.add_module(name, part)
    return changed
