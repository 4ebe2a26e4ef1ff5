"""`--blind` on real captures: Levin's, which have a truth, and six photographs, which have none."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .levin import captures, shifted_psnr
from .photographs import deblur, read
from .sheet import Case


def cases(data: Path, work: Path) -> Iterator[Case]:
    for name, blurred, truth, psf in captures(data):
        yield compared("Levin's captures, PSNR in dB", name, blurred, truth, psf, work)
    for source in sorted((data / "photographs").glob("*_blur.*")):
        name = source.stem.removesuffix("_blur")
        restored, record = deblur(source, work, "--blind")
        published = read(source.with_stem(f"{name}_result"))
        pictures = {"input": read(source), "blind": restored, "published": published}
        yield Case("Real photographs", name, {"status": record["status"]}, pictures, (0, 255))


def compared(
    table: str, name: str, blurred: np.ndarray, truth: np.ndarray, psf: np.ndarray, work: Path
) -> Case:
    """One grey picture, restored without its PSF and with it."""
    unknown, known, kernel = (work / f"{name} {kind}.npy" for kind in ("blind", "known", "psf"))
    for path, values in ((unknown, blurred), (known, blurred), (kernel, psf)):
        np.save(path, values)
    restored, record = deblur(unknown, work, "--blind")
    pictures = {
        "input": blurred,
        "blind": restored,
        "with the PSF": deblur(known, work, "--psf", kernel)[0],
    }
    scores = {label: shifted_psnr(image, truth) for label, image in pictures.items()}
    loss = scores["with the PSF"] - scores["blind"]
    return Case(table, name, scores | {"loss": loss, "status": record["status"]}, pictures, (0, 1))
