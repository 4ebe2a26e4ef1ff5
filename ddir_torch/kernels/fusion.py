"""Fuse a solver's step on a GPU, where each operation is a launch and a pass over memory."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.utils import _pytree as pytree

Out = TypeVar("Out")

# Pixels times steps. A job this large has run long enough for a compiler to be worth waiting for.
WORK_BEFORE_COMPILING = 2**28


@functools.cache
def fused(function: Callable[..., Out]) -> Callable[..., Out]:
    """`function` under torch.compile, for any batch size, or as it is where that fails."""
    from torch.fx.experimental import _config as shape_config

    current = torch.compile(function, dynamic=True)

    def call(*arguments: Any) -> Out:
        nonlocal current
        # Nor must it matter whether a tensor is a view.
        arguments = pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, arguments)
        try:
            # Sizes that are equal by chance must not be tied, or a shrinking batch recompiles.
            with shape_config.patch(use_duck_shape=False):  # type: ignore[attr-defined]
                return current(*arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            cause = str(error).strip().splitlines()[0]
            warnings.warn(f"ddir-torch runs slower: torch.compile failed ({cause})", stacklevel=2)
            current = function
            return function(*arguments)

    return call
