"""Sinograms in MATLAB files."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ddir_torch.io.images import decoding
from ddir_torch.io.matlab import read_numbers
from ddir_torch.io.scans.scan import Frames, Scan, Setup


def read(path: Path, angles_for: Callable[[int], np.ndarray] | None) -> Scan:
    """MATLAB's tools store views along either axis, so their number tells which it is."""
    with decoding():
        arrays = read_numbers(path)
    name = _sinogram_name(arrays)
    values = arrays[name].squeeze()
    lists = {
        key: array.ravel().astype(np.float64)
        for key, array in arrays.items()
        if re.search("angle|theta", _field(key)) and array.size == max(array.shape, default=0) > 1
    }
    fitting = [key for key in lists if len(lists[key]) in values.shape] or list(lists)
    angles, notes = None, [f"read the sinogram {name}"]
    counts = [len(lists[key]) for key in fitting]
    if angles_for:
        counts += [length for length in values.shape if len(angles_for(length)) == length]
    elif fitting:
        angles = lists[fitting[0]]
        if is_radians := _is_radians(fitting[0], angles):
            angles = np.degrees(angles)
        notes[0] += f", and {fitting[0]} as {'radians' if is_radians else 'degrees'}"

    view_axis = next((values.shape.index(count) for count in counts if count in values.shape), 0)
    stack = np.moveaxis(np.atleast_3d(values), view_axis, 1)
    if stack.shape[0] > stack.shape[2]:  # a detector is wider than it is tall
        stack = stack.transpose(2, 1, 0)
    shape, setup = stack.shape[:1] if values.ndim == 3 else (), _helsinki_geometry(arrays)
    return Scan(Frames.of(stack), shape, None, None, angles, setup, tuple(notes), not fitting)


def _sinogram_name(arrays: dict[str, np.ndarray]) -> str:
    pictures = [name for name, array in arrays.items() if array.squeeze().ndim in (2, 3)]
    named = [name for name in pictures if "sino" in _field(name)] or pictures
    if len(named) != 1:
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in named) or "no matrix"
        raise ValueError(f"holds {listed}; save the scan alone, or as the variable `sinogram`")
    return named[0]


def _is_radians(name: str, angles: np.ndarray) -> bool:
    return "deg" not in _field(name) and ("rad" in _field(name) or np.ptp(angles) < 2.01 * math.pi)


def _helsinki_geometry(arrays: dict[str, np.ndarray]) -> Setup:
    """The cell's size and both distances, as the University of Helsinki's data sets give them."""
    numbers = {_field(name): array.item() for name, array in arrays.items() if array.size == 1}
    try:
        cell, source = numbers["pixelsizepost"], numbers["distancesourceorigin"]
        detector = numbers["distancesourcedetector"] - source
    except KeyError:
        return Setup()
    return Setup(cell_size=cell, source_distance=source, detector_distance=detector)


def _field(name: str) -> str:
    return name.rpartition(".")[2].lower()
