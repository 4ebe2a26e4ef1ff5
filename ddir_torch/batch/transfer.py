"""Copies between the host and a GPU that run beside the solver, when called from another thread."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch


def thread_on(device: torch.device) -> ThreadPoolExecutor:
    """A new thread's current GPU is the first, which it would open whatever the rank's own is."""
    if device.type != "cuda":
        return ThreadPoolExecutor(1)
    return ThreadPoolExecutor(1, initializer=torch.cuda.set_device, initargs=(device,))


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    tensor = torch.from_numpy(array)
    if device.type != "cuda":
        return tensor
    with torch.cuda.stream(stream := _stream(device, "to device")):
        try:
            tensor = tensor.pin_memory().to(device, non_blocking=True)
        except torch.OutOfMemoryError:  # the solver copies it, and knows what to do then
            return tensor
    stream.synchronize()
    tensor.record_stream(torch.cuda.default_stream(device))
    return tensor


def to_host(tensor: torch.Tensor) -> np.ndarray:
    """The tensor must be finished, as it is once a later result has been read."""
    if not tensor.is_cuda:
        return tensor.numpy()
    with torch.cuda.stream(stream := _stream(tensor.device, "to host")):
        tensor = tensor.to("cpu", non_blocking=True)  # into pinned memory
    stream.synchronize()
    return tensor.numpy()


@functools.cache
def _stream(device: torch.device, direction: str) -> torch.cuda.Stream:
    """One for each direction. torch keeps freed memory for the stream that took it."""
    return torch.cuda.Stream(device)
