"""A stand-in for CUDA on a machine without it, which counts what a GPU would have to do.

The numbers stay in host memory, so whole reconstructions run and can be checked. Tensors that were
sent to "cuda" say that they are there, and mixing them with others is an error, as on a GPU.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ddir_torch.denoisers.default import default_prior

CUDA = torch.device("cuda", 0)

_READS = {"item", "tolist", "equal", "allclose", "nonzero", "unique", "masked_select"}
_READS |= {"__bool__", "__int__", "__float__", "__index__", "__format__"}
_ALLOCATIONS = {"empty", "empty_like", "new_empty", "empty_strided", "scalar_tensor"}
_FREE = _ALLOCATIONS | {"_unsafe_view", "_local_scalar_dense"}


@dataclass
class Counts:
    launches: float = 0  # torch operations that compute; an FFT or a sort may take several kernels
    bytes: float = 0  # that those read and write
    synchronisations: float = 0  # reads by the host
    uploads: float = 0  # copies from the host, each of which also waits for the device


@contextmanager
def pretend_gpu() -> Iterator[Counts]:
    counts = Counts()
    default_prior.cache_clear()  # it is kept by device, and real and pretended ones must not meet
    try:
        with _Traffic(counts), _Placement(counts):
            yield counts
    finally:
        default_prior.cache_clear()


def counts_per_step(run: Callable[[int], object], steps: int) -> Counts:
    """What each further step adds to `run(iterations)`, averaged over `steps`."""
    totals = []
    for iterations in (steps, 2 * steps):
        with pretend_gpu() as counts:
            run(iterations)
        totals.append(astuple(counts))
    return Counts(*((long - short) / steps for short, long in zip(*totals, strict=True)))


def _tensors(*trees: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


def _is_on_gpu(tensor: Tensor) -> bool:
    return hasattr(tensor.untyped_storage(), "on_gpu")


def _put_on_gpu(out: Any) -> Any:
    for tensor in _tensors(out):
        tensor.untyped_storage().on_gpu = True  # type: ignore[attr-defined]
    return out


class _Placement(TorchFunctionMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__" and _is_on_gpu(args[0]):
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            if (answer := answers.get(function.__self__.__name__)) is not None:
                return answer
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *args, **kwargs)
        if name in ("_parse_to", "__set__", "_has_compatible_shallow_copy_type"):
            return function(*args, **kwargs)

        inputs = _tensors(args, kwargs)
        on_gpu = any(map(_is_on_gpu, inputs))
        if kwargs.get("device") is not None:
            to_gpu, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
            out = function(*args, **kwargs)
            if name in ("tensor", "as_tensor") and to_gpu != on_gpu:
                return self._copy(out, to_gpu)
            return _put_on_gpu(out) if to_gpu else out
        if not on_gpu:
            return function(*args, **kwargs)

        from_host = [x for x in inputs if x.ndim and not _is_on_gpu(x)]
        indexes = name in ("__getitem__", "__setitem__") and _is_on_gpu(args[0])
        if name in ("numpy", "__array__") or (from_host and not indexes and name != "copy_"):
            raise RuntimeError(f"{name} mixes the host and the GPU")
        by_mask = indexes and any(x.dtype == torch.bool for x in _tensors(args[1]))
        self.counts.synchronisations += name in _READS or by_mask
        self.counts.uploads += len(from_host) + (name == "new_tensor")
        return _put_on_gpu(function(*args, **kwargs))

    def _move(self, name: str, tensor: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        device, dtype = torch.device(name) if name != "to" else None, None
        if name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            device = CUDA if any(map(_is_on_gpu, _tensors(args))) else device
        to_gpu = _is_on_gpu(tensor) if device is None else device.type == "cuda"
        out = tensor.to(dtype or tensor.dtype)
        if to_gpu != _is_on_gpu(tensor):
            return self._copy(out, to_gpu)
        return _put_on_gpu(out) if to_gpu else out

    def _copy(self, tensor: Tensor, to_gpu: bool) -> Tensor:
        self.counts.uploads += to_gpu
        self.counts.synchronisations += not to_gpu
        return _put_on_gpu(tensor.clone()) if to_gpu else tensor.clone()


class _Traffic(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        out = function(*args, **(kwargs or {}))
        if not function.is_view and function.overloadpacket.__name__ not in _FREE:
            self.counts.launches += 1
            touched = _tensors(args, kwargs, out)
            self.counts.bytes += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in touched)
        return out
