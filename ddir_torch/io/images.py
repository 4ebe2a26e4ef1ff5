"""One way to read and write every image format."""

import gzip
import importlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ddir_torch.atomic import atomic_folder, atomic_write
from ddir_torch.extras import MissingExtraError
from ddir_torch.io import instruments, logs
from ddir_torch.io.header import Header
from ddir_torch.io.limits import Cost, check_size

FORMAT_OF_SUFFIX = {
    ".png": "png",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".npy": "npy",
    ".fits": "fits",
    ".fit": "fits",
    ".fts": "fits",
}
INPUT_SUFFIXES = (*FORMAT_OF_SUFFIX, *instruments.FORMAT_OF_SUFFIX)
OUTPUT_FORMATS = FORMAT_OF_SUFFIX | {".zarr": "ome_zarr", ".h5": "hdf5", ".hdf5": "hdf5"}
DICOM = "is a DICOM file, which is not read; convert it to TIFF, as Fiji or pydicom can"
_ALL = slice(None)
_GZIP = b"\x1f\x8b"
_SIGNATURES = {
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "fits": (b"SIMPLE  ",),
}


def unpacked_name(path: Path) -> Path:
    """Without the .gz or .fz of a compressed FITS file."""
    is_fits = FORMAT_OF_SUFFIX.get(Path(path.stem).suffix.lower()) == "fits"
    return path.with_suffix("") if is_fits and path.suffix.lower() in (".gz", ".fz") else path


def scenes(path: Path) -> list[str]:
    """The names of the separate images in an instrument's file; none for any other file."""
    with decoding():
        reader = _reader(path)
        return reader.scenes(path) if isinstance(reader, instruments.Reader) else []


def read_header(path: Path, scene: int = 0) -> Header:
    """Describe a file, or one of its `scenes`, without decoding its pixels."""
    with decoding(), logs.collected(path) as flaws:
        header: Header = _reader(path).read_header(path, *[scene] * bool(scene))
    logs.warn(path, flaws)
    if header.dtype.kind not in "uif":
        raise ValueError(f"holds {header.dtype} values; save it with integers or real floats")
    if 0 in header.array_shape:
        raise ValueError(f"is empty: its shape is {header.array_shape}")
    return replace(header, flaws=tuple(flaws))


def read_pages(
    path: Path, header: Header, indices: Sequence[int], *, rows: slice = _ALL, columns: slice = _ALL
) -> Iterator[np.ndarray]:
    """Yield the pages with these indices, each as (height, width, samples) in the file's type."""
    flaws: list[str] = []
    with decoding(), closing(_reader(path).read_pages(path, header, indices)) as pages:
        for number in range(len(indices)):
            with logs.collected(path) as more:
                page = next(pages).reshape(header.page_shape)
            flaws += [line for line in more if line not in header.flaws]
            if number == len(indices) - 1:
                logs.warn(path, flaws)
            # A view would keep the whole page in memory.
            yield page if rows == columns == _ALL else page[rows, columns].copy()


def not_carried(path: Path, header: Header) -> list[str]:
    """A note that names the metadata which an output at `path` will lack, if there is any."""
    kept = _writer(path, header).kept_metadata(header)
    lost: list[str] = [kind for kind in header.metadata if kind not in kept]
    if _output_format(path, header) not in header.native:
        lost += header.native_contents
    lost += header.unread
    return [f"not carried over to the output: {'; '.join(lost)}"] if lost else []


def can_hold(path: Path, header: Header) -> bool:
    return _writer(path, header).can_hold(header)


def check_writable(path: Path, header: Header) -> None:
    if not can_hold(path, header):
        raise ValueError(
            f"{_kind(path, header)} cannot hold {header} ({header.model}); "
            "name a .tif or .npy output"
        )


def write(
    path: Path,
    header: Header,
    pages: Iterator[np.ndarray],
    before_rename: Callable[[Path], None] | None = None,
) -> None:
    """The output appears whole or not at all."""
    if _output_format(path, header) == "ome_zarr":
        with atomic_folder(path, before_rename) as folder:
            _writer(path, header).write(folder, path.name, header, pages)
        return
    with atomic_write(path, before_rename) as file:
        write_pages(file, path, header, pages)


def write_pages(file: BinaryIO, path: Path, header: Header, pages: Iterator[np.ndarray]) -> None:
    """Write pages to an open file, in the format that the suffix of `path` names."""
    if header.bits:
        pages = (np.minimum(page, int(header.full_scale)) for page in pages)
    _writer(path, header).write(file, path.name, header, pages)


def check_limits(header: Header, max_pixels: int) -> None:
    check_pixel_limit(header.height, header.width, max_pixels)
    check_size("the number of its pages", [header.page_count], max_pixels, Cost.LISTED)


def check_pixel_limit(height: int, width: int, max_pixels: int) -> None:
    if height * width > max_pixels:
        raise ValueError(
            f"{height}×{width} is {height * width:,} pixels, above the limit of {max_pixels:,}; "
            "raise it with --max-pixels"
        )


@contextmanager
def decoding() -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into a ValueError."""
    try:
        yield
    except Exception as error:
        ours = type(error) is ValueError or isinstance(error, MemoryError | MissingExtraError)
        if ours or (isinstance(error, OSError) and error.errno):
            raise
        raise ValueError(f"is cut short or damaged ({error})") from error


def _reader(path: Path) -> Any:
    if path.is_dir() and instruments.is_zarr(path):
        return instruments.Reader("zarr")
    # By content, because files are often misnamed.
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise ValueError("is empty")
    if is_dicom(start) and FORMAT_OF_SUFFIX.get(path.suffix.lower()) != "tiff":
        raise ValueError(DICOM)
    if start.startswith(_GZIP):
        with gzip.open(path) as packed:
            if packed.read(8).startswith(_SIGNATURES["fits"]):
                return _format("fits")
    for name, signatures in _SIGNATURES.items():
        if start.startswith(signatures):
            return _format(name)
    if reader := instruments.reader_for(path, start):
        return reader
    raise ValueError(
        DICOM
        if is_dicom(start)
        else "is not a PNG, JPEG, TIFF, FITS or .npy file, nor ND2, LIF, CZI, DeltaVision or MRC"
    )


def is_dicom(start: bytes) -> bool:
    """Its first 128 bytes are free, and often look like a TIFF's."""
    return start.startswith(b"DICM", 128)


def _output_format(path: Path, header: Header) -> str:
    """A TIFF is OME if its name says so, or its input is an instrument's."""
    if (name := OUTPUT_FORMATS.get(path.suffix.lower())) is None:
        raise ValueError(f"its name does not end in one of {' '.join(OUTPUT_FORMATS)}")
    is_ome = path.stem.lower().endswith(".ome") or instruments.NATIVE in header.native
    return "ome_tiff" if name == "tiff" and is_ome and "ome" not in header.native else name


def _kind(path: Path, header: Header) -> str:
    return "an OME-TIFF" if _output_format(path, header) == "ome_tiff" else f"a {path.suffix} file"


def _writer(path: Path, header: Header) -> Any:
    return _format(_output_format(path, header))


def _format(name: str) -> Any:
    """A module with read_header and read_pages, or can_hold, kept_metadata and write, or all."""
    return importlib.import_module(f"ddir_torch.io.{name}")
