"""Keep arithmetic as exact as its dtype says."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32. Either rounds G(u) to 3 digits, which hides a small residual."""
    backends = torch.backends
    switches = [backends.cudnn.conv, backends.cuda.matmul] if device.type == "cuda" else []  # type: ignore[attr-defined]
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch.fp32_precision = value


def call_in_own_precision(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """Call a module in the dtype of its weights, and return that of the inputs."""
    dtype = inputs[0].dtype
    if isinstance(function, nn.Module) and dtype.is_floating_point:
        tensors = chain(function.parameters(), function.buffers())
        own = next((t.dtype for t in tensors if t.is_floating_point()), dtype)
        if own != dtype:
            out = function(*(x.to(own) for x in inputs))
            return out.to(dtype.to_complex() if out.is_complex() else dtype)
    return function(*inputs)
