"""A point spread function from an image, .npy, .mat or text file."""

from pathlib import Path

import numpy as np

from ddir_torch.io import images
from ddir_torch.io.text import counts_up, read_table


def read_psf(path: Path, name: str | None, max_pixels: int) -> tuple[np.ndarray, list[str]]:
    """The values as stored, and notes on how they were read. `name` picks a MATLAB array."""
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return _from_matlab(path, name), []
    if name is not None:
        raise ValueError(f"is not a .mat file, so it has no array named {name!r}")
    if suffix == ".npy":
        with images.decoding():
            array = np.load(path, allow_pickle=False)
        if array.ndim < 3:
            return np.atleast_2d(array), []
    return _from_image(path, max_pixels) if suffix in images.FORMAT_OF_SUFFIX else _from_text(path)


def _from_image(path: Path, max_pixels: int) -> tuple[np.ndarray, list[str]]:
    header = images.read_header(path)
    images.check_pixel_limit(header.height, header.width, max_pixels)
    if header.page_count > 1:
        raise ValueError(f"has {header.page_count} pages, but a PSF is one 2-D image")
    [page] = images.read_pages(path, header, [0])
    colours = page[..., : header.colours]
    is_grey = (colours == colours[..., :1]).all()
    return colours.mean(axis=-1, dtype=np.float64), [] if is_grey else ["averaged its colours"]


def _from_text(path: Path) -> tuple[np.ndarray, list[str]]:
    table = read_table(path)
    values, skipped = table.values, len(table.heading)
    if len(values) > 1 and counts_up(values[0]):
        # Column numbers, unless the row could as well belong to a kernel of small integers.
        has_fractions = (values[1:] % 1 != 0).any()
        if has_fractions or len(values) == values.shape[1] + 1:
            values, skipped = values[1:], skipped + 1
    if values.shape[1] > 1 and counts_up(values[:, 0]) and values.shape[1] == len(values) + 1:
        return values[:, 1:], ["left out its column of row numbers"]
    return values, [f"skipped {skipped} line(s) of heading"] if skipped else []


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
