"""A stand-in for CUDA on a machine without it, which counts what a GPU would have to do.

The numbers stay in host memory, so whole reconstructions run and can be checked. Tensors that were
sent to "cuda" say that they are there, and mixing them with others is an error, as on a GPU.
Convolutions and matrix products round to TF32 where torch's switches allow it.

For each of our jobs, the Triton kernel's caller runs on tensors without storage, and what it
launches is counted. The numbers come from the CPU's kernel.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ddir_torch.denoisers.default import default_prior
from ddir_torch.kernels import dispatch, launch

CUDA = torch.device("cuda", 0)

_READS = {"item", "tolist", "equal", "allclose", "nonzero", "unique", "masked_select"}
_READS |= {"__bool__", "__int__", "__float__", "__index__", "__format__"}
_ALLOCATIONS = {"empty", "empty_like", "new_empty", "empty_strided"}
_ROUNDING = {"convolution": torch.backends.cudnn.conv}  # type: ignore[attr-defined]
_ROUNDING |= dict.fromkeys(("mm", "bmm", "addmm"), torch.backends.cuda.matmul)
_FREE = _ALLOCATIONS | {"_unsafe_view", "_local_scalar_dense"}


@dataclass
class Counts:
    launches: float = 0  # ours, and torch operations that compute; an FFT may be several kernels
    bytes: float = 0  # that those read and write
    synchronisations: float = 0  # reads by the host
    uploads: float = 0  # copies from the host, each of which also waits for the device


@contextmanager
def pretend_gpu() -> Iterator[Counts]:
    counts = Counts()
    default_prior.cache_clear()  # it is kept by device, and real and pretended ones must not meet
    try:
        unchecked = mock.patch.object(dispatch.Job, "has_kernel_for", return_value=True)
        with unchecked, _Traffic(counts), _Placement(counts):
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
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        if function.namespace == "ddir":
            self._count_job(dispatch.JOBS[name], args)
            return function(*args, **kwargs)
        if name in _ROUNDING and _ROUNDING[name].fp32_precision == "tf32":
            args = tree_map_only(Tensor, _as_tf32, args)
        out = function(*args, **kwargs)
        if not function.is_view and name not in _FREE:
            self._count(args, kwargs, out)
        return out

    def _count_job(self, job: dispatch.Job, arguments: Any) -> None:
        arguments = tree_map_only(Tensor, _without_storage, arguments)
        counted = mock.patch.object(launch, "_start", lambda *launched: self._count(launched[2]))
        with counted, self:
            kernel = job.kernel("triton")
            ready = kernel and job.prepared(arguments)
            if not (kernel and ready) or kernel(*ready) is NotImplemented:
                job.run_reference(arguments)

    def _count(self, *trees: Any) -> None:
        self.counts.launches += 1
        self.counts.bytes += sum(
            min(x.nbytes, x.untyped_storage().nbytes()) for x in _tensors(trees)
        )


def _without_storage(x: Tensor) -> Tensor:
    return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta")


def _as_tf32(x: Tensor) -> Tensor:
    """With 10 bits of mantissa."""
    if x.dtype != torch.float32 or not _is_on_gpu(x):
        return x
    return (x.view(torch.int32) + 2**12 & -(2**13)).view(torch.float32)
