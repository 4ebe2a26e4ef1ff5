"""The geometry file that a laboratory scanner leaves beside its projections."""

from fnmatch import fnmatch
from pathlib import Path

from ddir_torch.io.scans import bruker, nikon
from ddir_torch.io.scans.scan import Scan

_UNREAD = {
    "*.pca": "Waygate's (GE phoenix)",
    "*.nsipro": "North Star Imaging's",
    "*.txrm": "Zeiss's",
    "*.xtekhelixct": "Nikon's helical",
    "unireconstruction.xml": "RX Solutions'",
    "*settings xre.txt": "Tescan's",
    "scan settings.txt": "FleX-ray's",
}


def geometry_files(folder: Path) -> list[Path]:
    """Those that can be read or, if there are none, those that are only known."""
    files = [path for path in sorted(folder.glob("[!.]*")) if path.is_file()]
    return list(filter(is_readable, files)) or list(filter(_maker, files))


def is_readable(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix == ".xtekct" or (suffix == ".log" and bruker.is_log(path))


def read(files: list[Path], with_angles: bool) -> Scan:
    """The scan of one folder's geometry files. A reconstruction leaves one with a longer name."""
    path = min(files, key=lambda file: len(file.name))
    if others := [file.name for file in files if not file.stem.startswith(path.stem)]:
        raise ValueError(f"holds {path.name} and {', '.join(others)}; name one as the input")
    reader = nikon if path.suffix.lower() == ".xtekct" else bruker
    scan: Scan = reader.read(path, with_angles)
    return scan


def check_known(path: Path) -> None:
    """Refuse a geometry file that is not read, as its cone would pass for a parallel beam."""
    if maker := _maker(path):
        raise ValueError(
            f"{path.name} is {maker} geometry file, which is not read; give a folder of its "
            "projections as TIFFs, and its values with --cone, --source-distance, "
            "--detector-distance, --cell-size and --angles"
        )


def _maker(path: Path) -> str | None:
    return next((name for like, name in _UNREAD.items() if fnmatch(path.name.lower(), like)), None)
