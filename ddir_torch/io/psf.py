"""A point spread function from an image, .npy, .mat or text file."""

from pathlib import Path

import numpy as np

from ddir_torch.io import images
from ddir_torch.io.header import VoxelSize
from ddir_torch.io.limits import Cost, check_size
from ddir_torch.io.text import NUMBER, Table, counts_up, read_table


def read_psf(path: Path, name: str | None, max_pixels: int) -> tuple[np.ndarray, list[str]]:
    """The values as stored, and notes on how they were read. `name` picks a MATLAB array.

    Rows and columns are the last two axes; `read_psf_axes` says what any others are.
    """
    suffix = images.unpacked_name(path).suffix.lower()
    if suffix == ".mat":
        array = _from_matlab(path, name)
        if array.ndim == 2:
            return array, []
        pages_first = array.transpose(*range(array.ndim - 1, 1, -1), 0, 1)
        return pages_first, ["took its third axis for the planes, as MATLAB does"]
    if name is not None:
        raise ValueError(f"is not a .mat file, so it has no array named {name!r}")
    if suffix == ".npy":
        with images.decoding():
            array = np.load(path, allow_pickle=False)
        if array.ndim < 3:
            return np.atleast_2d(array), []
    return _from_image(path, max_pixels) if suffix in images.INPUT_SUFFIXES else _from_text(path)


def read_psf_axes(path: Path, ndim: int) -> tuple[str, VoxelSize]:
    """The names of the axes that `read_psf` gave, such as "CZYX", and the voxel size.

    Q is an axis that the file does not name.
    """
    suffix = images.unpacked_name(path).suffix.lower()
    if ndim < 2 or suffix not in set(images.INPUT_SUFFIXES) - {".npy"}:
        return "YX".rjust(ndim, "Q"), VoxelSize()
    header = images.read_header(path)
    sizes = zip(header.stack_axes, header.stack_shape, strict=True)
    named = "".join(axis for axis, size in sizes if size > 1)
    return named.ljust(ndim - 2, "Q") + "YX", header.voxel_size


def _from_image(path: Path, max_pixels: int) -> tuple[np.ndarray, list[str]]:
    header = images.read_header(path)
    images.check_limits(header, max_pixels)
    check_size("its stack", header.array_shape, max_pixels, Cost.SOLVED)
    if len(names := images.scenes(path)) > 1:
        raise ValueError(f"holds {len(names)} scenes; export the one with the bead")
    pages = np.stack(list(images.read_pages(path, header, range(header.page_count))))
    stack_shape = [size for size in header.stack_shape if size > 1]
    colours = pages.reshape(*stack_shape, *header.page_shape).astype(np.float64)
    notes = []
    if header.model == "inverted grey":
        colours = (header.full_scale if header.dtype.kind != "f" else colours.max()) - colours
        notes.append("inverted it, as the file stores white as 0")
    if header.planar and np.ptp(colours, axis=-1).any():  # how tifffile saves 3 or 4 planes
        return np.moveaxis(colours, -1, -3), notes
    colours = colours[..., : header.colours]
    if np.ptp(colours, axis=-1).any():
        notes.append("averaged its colours")
    return colours.mean(axis=-1), notes


def _from_text(path: Path) -> tuple[np.ndarray, list[str]]:
    with path.open("rb") as file:
        if images.is_dicom(file.read(256)):
            raise ValueError(images.DICOM)
    table = read_table(path)
    values, skipped = table.values, len(table.heading)
    notes = [f"left out {column}" for column in table.left_out]
    if table.is_decimal is not None:  # brackets hold nothing but values
        _check_heading(table)
        is_decimal, doubts = table.is_decimal, []
        if not table.labels and _are_labels(values, is_decimal):
            values, is_decimal, skipped = values[1:], is_decimal[1:], skipped + 1
        elif not table.labels and len(values) > 1 and counts_up(values[0]):
            doubts.append("row")
        if not table.left_out and _are_labels(values.T, is_decimal.T):
            values, notes = values[:, 1:], ["left out its column of row numbers"]
        elif not table.left_out and values.shape[1] > 1 and counts_up(values[:, 0]):
            doubts.append("column")
        notes += [f"took its first {d} for values; remove it if it only counts" for d in doubts]
    if table.ends_empty:
        number = table.values.shape[1] + len(table.left_out) + 1
        notes.append(f"left out column {number}, which is empty in every row")
    return values, notes + [f"skipped {skipped} line(s) of heading"] * bool(skipped)


def _are_labels(values: np.ndarray, is_decimal: np.ndarray) -> bool:
    """Whether the first row numbers the columns, and could not as well be a row of a kernel."""
    if len(values) < 2 or not counts_up(values[0], at_least=2):
        return False
    if values.shape[1] == 2:
        return values[0, 0] == 0 and not is_decimal[0].any() and bool(is_decimal[1:].all())
    is_long = values.shape[1] > 3 and values[0, 0] == 0 and values[1, 0] != values[0, -1] + 1
    is_written_otherwise = is_decimal[1:].any() and not is_decimal[0].any()
    return is_written_otherwise or len(values) == values.shape[1] + 1 or bool(is_long)


def _check_heading(table: Table) -> None:
    """A line as wide as the table, with a number in it, may be a row with a word in it."""
    is_comment = table.heading and table.heading[-1][1].lstrip().startswith(("#", "%"))
    has_a_number = [bool(NUMBER.fullmatch(label.replace(",", "."))) for label in table.labels]
    if not is_comment and any(has_a_number) and not all(has_a_number):
        line, word = table.heading[-1][0], table.labels[has_a_number.index(False)]
        raise ValueError(
            f"line {line}: {word!r} is not a number; if it is a title, start it with #"
        )


def _from_matlab(path: Path, name: str | None) -> np.ndarray:
    from ddir_torch.io.matlab import read_matrices  # SciPy and h5py are slow to import

    with images.decoding():
        matrices = read_matrices(path)
    if not matrices:
        raise ValueError("holds no numeric array")
    if name is None and len(matrices) == 1:
        [name] = matrices
    if name not in matrices:
        problem = f"holds {len(matrices)} arrays" if name is None else f"has no array {name!r}"
        raise ValueError(f"{problem}; choose with --psf-name from: {', '.join(matrices)}")
    return matrices[name]
