"""A CPU's kernel for a small convolutional network. Its reference is in denoisers/specimen.py."""

from typing import Any

from torch import Tensor

from .. import buffers, native

_GROUP = 8  # of output channels, at most, in network.cpp


def empty_output(features: Tensor, *weights: Any) -> Tensor:
    return buffers.empty(features, (weights[-2].shape[0], *features.shape[1:]))


def cpu(features: Tensor, first: Tensor, *others: Any) -> Any:
    out = empty_output(features, first, *others)
    if len(first) % _GROUP or len(out) % _GROUP:
        return NotImplemented
    sizes = len(features), len(first), *out.shape
    native.call("network", "network", features, first, *others, out, *sizes)
    return out
