"""From a viewer's layers to files and back. Nothing here needs a window."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

import ddir_torch as ddir
from ddir_torch.batch.results.report import outcome
from ddir_torch.io import images
from ddir_torch.io.header import Header
from ddir_torch.io.units import micrometres

_USUAL_AXES = {2: "YX", 3: "ZYX", 4: "TZYX", 5: "TCZYX"}


class Stack(NamedTuple):
    """A layer's array, which may be lazy. One axis more than `axes` names holds its colours."""

    data: Any
    axes: str
    voxel_size: tuple[float, ...]  # in nanometres, along the last axes; empty if it is not known


class Outcome(NamedTuple):
    image: np.ndarray
    support: np.ndarray
    record: dict[str, Any]
    summary: str


def axes_of(layer: Any) -> str:
    """The initials of its axes' labels, if those are known; else the usual order."""
    initials = "".join(label[:1].upper() for label in layer.axis_labels)
    return initials if _is_valid(initials) else _USUAL_AXES.get(layer.ndim, "")


def voxel_size_of(layer: Any, axes: str) -> tuple[float, ...]:
    """In nanometres. A scale without a unit is in micrometres, unless it is napari's default."""
    steps = {
        a: (abs(float(s)), str(u)) for a, s, u in zip(axes, layer.scale, layer.units, strict=False)
    }
    sides = [steps[axis] for axis in "ZYX" if axis in steps]
    if not sides or sides[-1] == (1, "pixel"):
        return ()
    lengths = [micrometres(side, "um" if unit == "pixel" else unit) for side, unit in sides]
    return tuple(1000 * length for length in lengths if length) if all(lengths) else ()


def array_of(layer: Any) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def deconvolve(
    stack: Stack, psf: Stack | None, optics: dict[str, Any], progress: Callable[[float], object]
) -> Outcome:
    """With a PSF, or else with the `optics`, which are fields of `Deblurring`."""
    with TemporaryDirectory(prefix="ddir-") as scratch:
        given, result, bead, support = (
            Path(scratch, f"{name}.tif") for name in ("layer", "result", "PSF layer", "support")
        )
        _write(given, stack)
        blur = optics
        if psf is not None:
            _write(bead, psf)
            blur = {"psf": bead, "psf_voxel_size": psf.voxel_size or None}
        task = ddir.Deblurring(**blur, voxel_size=stack.voxel_size or None, dtype="float32")
        report = ddir.reconstruct_files(
            given, result, task, save_support=support, progress=progress
        )
        [record] = report.records
        if record["error"]:
            raise ValueError(record["error"])
        shape = stack.data.shape
        marked = _read(support).reshape(shape[: len(stack.axes)]) // 255
        return Outcome(_read(result).reshape(shape), marked, record, _summary(record))


def _summary(record: dict[str, Any]) -> str:
    """The status with its advice, the method, and the notes."""
    status = ddir.Status.__members__.get(record["status"].upper())
    advice = [status.remedy] if status and status.remedy else []
    method = f"{record['method']}, with {record['noise_model']} noise"
    return "\n".join([outcome(record, "image"), *advice, method, *record["notes"]])


def _is_valid(axes: str) -> bool:
    return axes.endswith("YX") and len(set(axes)) == len(axes) and set(axes) <= set("TCZYX")


def _write(path: Path, stack: Stack) -> None:
    data, count = stack.data, len(stack.axes)
    has_colours = data.ndim == count + 1 and data.shape[-1] in (3, 4)
    if not _is_valid(stack.axes) or not (data.ndim == count or has_colours):
        raise ValueError(
            f"the axes {stack.axes!r} do not fit the shape {data.shape}; name each with one of "
            "T, C and Z, and the last two YX"
        )
    *pages, height, width = data.shape[:count]
    dtype = np.dtype(np.uint8 if data.dtype == bool else data.dtype)
    header = Header(height, width, dtype, stack_shape=tuple(pages), stack_axes=stack.axes[:-2])
    if has_colours:
        header = replace(header, colours=3, extras=data.shape[-1] - 3, model="rgb")
    planes = (np.asarray(data[place], dtype) for place in np.ndindex(*pages))
    images.write(path, header, (plane.reshape(header.page_shape) for plane in planes))


def _read(path: Path) -> np.ndarray:
    header = images.read_header(path)
    return np.stack(list(images.read_pages(path, header, range(header.page_count))))
