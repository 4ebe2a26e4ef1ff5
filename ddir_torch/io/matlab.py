"""The matrices in a MATLAB file, of any version."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io


def read_matrices(path: Path) -> dict[str, np.ndarray]:
    """The real arrays of more than one value."""
    return {name: array for name, array in read_numbers(path).items() if array.size > 1}


def read_numbers(path: Path) -> dict[str, np.ndarray]:
    """Every real array, by its MATLAB name: `k`, `s.k` or `c{2}`."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            found = [item for name in file for item in _walk_v73(name, file[name])]
    else:
        variables = scipy.io.loadmat(path)
        found = [item for name, value in variables.items() for item in _walk(name, value)]
    return {name: array for name, array in found if array.dtype.kind in "uif"}


def _walk(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), start=1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _walk(f"{prefix}.{field}", record[field])
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel(order="F"), start=1):
            yield from _walk(f"{name}{{{number}}}", cell)
    else:
        yield name, value


def _walk_v73(name: str, node: Any) -> Iterator[tuple[str, np.ndarray]]:
    if name.startswith("#") or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
        return
    if isinstance(node, h5py.Group):
        for field in node:
            yield from _walk_v73(f"{name}.{field}", node[field])
    elif h5py.check_ref_dtype(node.dtype):
        for number, reference in enumerate(node[()].ravel(), start=1):
            yield from _walk_v73(f"{name}{{{number}}}", node.file[reference])
    elif node.attrs.get("MATLAB_class") not in (b"char", "char"):
        yield name, np.asarray(node[()]).T  # MATLAB stores columns first
