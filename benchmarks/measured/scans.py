"""Measured CT scans through `ddir ct`, beside FBP and SIRT with non-negativity."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from skimage import filters, transform

import ddir_torch as ddir
from ddir_torch.batch.ct.geometry import Geometry
from ddir_torch.batch.ct.sinograms import Sinograms
from ddir_torch.io import MAX_PIXELS

from .sheet import Case, run_command

_SCANS = {  # and the slice that is shown
    "tooth": ("tooth.h5", 0),
    "neutron": ("neutron360.tif", 0),
    "dendrites": ("RealDataDend.mat", 0),
    "k11": ("k11/k11-18014.nxs", 11),
}
_EVERY, _SIRT_STEPS = 8, 200


class Slice(NamedTuple):
    image: np.ndarray
    record: dict[str, Any]


def cases(data: Path, work: Path) -> Iterator[Case]:
    whole = []
    for name, (file, row) in _SCANS.items():
        path, one = data / "ct" / file, ("--slices", f"{row}:{row + 1}")
        ours, fbp = ct(path, work, *one), ct(path, work, *one, "--method", "fbp").image
        pictures = {"ddir": ours.image, "FBP": fbp}
        inside = field_of_view(len(fbp))
        spread = {"deviation over FBP's": float(ours.image[inside].std() / fbp[inside].std())}
        whole.append(Case("All views", name, _findings(ours.record) | spread, pictures))

        # No method saw the views of the reference, so none gains by fitting their noise. Only
        # k11's close views share theirs, which favours the FBP that has the reference's window.
        scanner, views = sinogram(path, row, 1)
        unseen = torch.arange(len(views)) % _EVERY != 0
        reference = ddir.Radon.for_scan(views, scanner.angles_deg, center=scanner.center)
        reference.angles_deg = scanner.angles_deg[unseen]
        truth = reference.fbp(views[unseen], "hann").numpy()
        scanner, views = sinogram(path, row, _EVERY)
        ours = ct(path, work, *one, "--every", _EVERY)
        pictures = {
            "FBP of the other views": truth,
            "FBP": scanner.fbp(views, "hann").numpy(),
            "SIRT": max(sirt(scanner, views), key=lambda image: psnr(image, truth)),
            "ddir": ours.image,
        }
        scores = {method: psnr(image, truth) for method, image in list(pictures.items())[1:]}
        title = f"Every {_EVERY}th view, against FBP of the others, PSNR in dB"
        yield Case(title, name, {**scores, "status": ours.record["status"]}, pictures)
    yield from whole
    yield _limited_angle(data / "ct", work)


def ct(path: Path, work: Path, *options: object) -> Slice:
    output = work / "slice.npy"
    run_command("ct", path, "-o", output, "--overwrite", *options)
    report = Path(f"{output}.ddir-report.jsonl").read_text().splitlines()
    return Slice(np.load(output).squeeze(), json.loads(report[-1]))


def sinogram(path: Path, row: int, every: int) -> tuple[ddir.Radon, torch.Tensor]:
    """The geometry and the line integrals that the command works with."""
    asked = ddir.Tomography(every=every)
    scan = Sinograms(path, asked, None, MAX_PIXELS)
    [found] = scan.read([row])
    return Geometry(scan, asked, MAX_PIXELS).slice(row).operator, torch.tensor(found.values).float()


def sirt(scanner: ddir.Radon, views: torch.Tensor) -> Iterator[np.ndarray]:
    """Every tenth iterate, so that the truth can pick the best."""
    image = torch.zeros(scanner.scene_shape)
    lengths, visits = scanner(image + 1), scanner.adjoint(torch.ones_like(views))
    for step in range(1, _SIRT_STEPS + 1):
        missing = (views - scanner(image)) / lengths.clamp(min=1)
        image = (image + scanner.adjoint(missing) / visits.clamp(min=1e-3)).clamp(min=0)
        if step % 10 == 0:
            yield scanner.crop(image).numpy()


def field_of_view(size: int) -> np.ndarray:
    line = np.arange(size) - size // 2
    return np.hypot(line[:, None], line) < size / 2 - 1


def psnr(image: np.ndarray, truth: np.ndarray, *, apart_from_mean: bool = False) -> float:
    """Over the truth's range, inside the field of view."""
    inside = field_of_view(truth.shape[-1])
    error = (image - truth)[..., inside]
    mean_square = error.var() if apart_from_mean else np.mean(error**2)
    return float(10 * np.log10(np.ptp(truth[..., inside]) ** 2 / mean_square))


def _findings(record: dict[str, Any]) -> dict[str, str]:
    faults = ", ".join(f"{count} {name}" for name, count in record["faults"].items())
    axis = f"{record['geometry']['center']:.2f}"
    return {"status": record["status"], "axis": axis, "faults": faults or "none"}


def _limited_angle(folder: Path, work: Path) -> Case:
    path = folder / "htc2022_ta_sparse_example.mat"
    truth = np.asarray(Image.open(folder / "htc2022_ta_full_recon_fbp_seg.png").convert("L")) > 127
    scanner, views = sinogram(path, 0, 1)
    margin = (scanner.shape[0] - 512) // 2  # the challenge's slices have 512 of our pixels

    def matthews(image: np.ndarray) -> float:
        """After Otsu's threshold on the positive part, as the challenge segments."""
        image = transform.resize(image[margin:-margin, margin:-margin].clip(0), truth.shape)
        return float(np.corrcoef((image > filters.threshold_otsu(image)).flat, truth.flat)[0, 1])

    ours = ct(path, work)
    pictures = {
        "ddir": ours.image,
        "FBP": ct(path, work, "--method", "fbp").image,
        "SIRT": max(sirt(scanner, views), key=matthews),
    }
    scores = {method: matthews(image) for method, image in pictures.items()}
    published = np.pad(transform.resize(truth, (512, 512)), margin) * np.percentile(ours.image, 90)
    return Case(
        "A fan beam over 60°, Matthews correlation with the published segmentation",
        "HTC 2022",
        {**scores, "status": ours.record["status"]},
        {**pictures, "published": published},
    )
