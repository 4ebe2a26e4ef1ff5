"""Six real photographs, with the kernels and results that their authors published."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from skimage import restoration

from .sheet import Case, run_command


def deblur(source: Path, work: Path, *options: object) -> tuple[np.ndarray, dict[str, Any]]:
    """The pixels and the report's record that `ddir deblur` gives for one picture."""
    output = work / f"{source.stem} restored{'.npy' if source.suffix == '.npy' else '.png'}"
    run_command("deblur", source, "-o", output, *options)
    record = json.loads(output.with_name(f"{output.name}.ddir-report.jsonl").read_text())
    return np.load(output) if output.suffix == ".npy" else read(output), record


def read(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image)


def richardson_lucy(image: np.ndarray, psf: np.ndarray, steps: int) -> np.ndarray:
    """scikit-image's, on the 0–1 scale, with a mirrored margin to spare it its ringing there."""
    if image.ndim == 3:
        return np.dstack([richardson_lucy(plane, psf, steps) for plane in image.transpose(2, 0, 1)])
    margin = max(psf.shape)
    padded = np.pad(image.astype(np.float32), margin, "symmetric")
    restored = restoration.richardson_lucy(padded, (psf / psf.sum()).astype(np.float32), steps)
    return restored[margin:-margin, margin:-margin]


def cases(data: Path, work: Path) -> Iterator[Case]:
    for source in sorted((data / "photographs").glob("*_blur.*")):
        name = source.stem.removesuffix("_blur")
        kernel, published = (source.with_stem(f"{name}_{kind}") for kind in ("kernel", "result"))
        blurred = read(source)
        restored, record = deblur(source, work, "--psf", kernel)
        pictures = {
            "input": blurred,
            "Richardson-Lucy, 20 steps": np.rint(
                255 * richardson_lucy(blurred / 255, read(kernel), 20)
            ),
            "ddir": restored,
            "published": read(published),
        }
        scores = {
            label: 100 * float(np.mean((pixels <= 0) | (pixels >= 255)))
            for label, pixels in pictures.items()
        }
        yield Case(
            "Real photographs, which have no truth: per cent of the values at 0 or 255",
            name,
            scores | {"status": record["status"]},
            pictures,
            limits=(0, 255),
        )
