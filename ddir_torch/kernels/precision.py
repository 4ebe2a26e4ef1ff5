"""Keep arithmetic as exact as its dtype says."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

_cudnn: Any = torch.backends.cudnn
_SWITCHES = _cudnn.conv, _cudnn.rnn, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """No autocast and no TF32. Either rounds G(u) to 3 digits, which hides a small residual."""
    tf32 = _WITHOUT_TF32 if device.type == "cuda" else nullcontext()
    with tf32, torch.autocast(device.type, enabled=False):
        yield


class _WithoutTF32:
    """The switches are the whole process's, so the last thread to leave restores them.

    torch has older and newer switches, and raises on reading an older one that disagrees with the
    newer, as `torch.backends.cudnn.flags` does. So both are set, the older first.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            self._newer = [switch.fp32_precision for switch in _SWITCHES]
            _set_newer(["ieee"] * len(_SWITCHES))
            try:
                allowed = _cudnn.allow_tf32
            except RuntimeError:  # it disagrees with "ieee"
                allowed = True
            self._older = allowed, torch.get_float32_matmul_precision()
            _set_older(False, "highest")
            _set_newer(["ieee"] * len(_SWITCHES))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _set_older(*self._older)
                _set_newer(self._newer)


_WITHOUT_TF32 = _WithoutTF32()


def _set_older(allow_tf32: bool, matmul: str) -> None:
    _cudnn.allow_tf32 = allow_tf32
    torch.set_float32_matmul_precision(matmul)


def _set_newer(values: list[str]) -> None:
    for switch, value in zip(_SWITCHES, values, strict=True):
        switch.fp32_precision = "none"  # to follow the switch above it, if that gives the value
        if switch.fp32_precision != value:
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
