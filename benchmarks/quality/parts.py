"""The comparisons. Each takes the data folder and prints a Markdown table."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage import data as samples
from skimage import transform
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.diagnostics import estimate_contraction
from ddir_torch.experiments import paper

from . import rivals
from .fdncnn import FDnCNN

Row = dict[str, Any]
DEFAULT, ESTIMATED, TV = "default", "default, δ estimated", "TV tuned on the truth"


def paper_cells(folder: Path) -> None:
    experiment = paper.deblur(1)
    methods = {DEFAULT: {}, ESTIMATED: {"delta": None}, **_classical(experiment.images, 80)}
    rows = ddir.sweep(experiment.operator, experiment.images, experiment.levels, methods)
    _print_cells([*rows, *_published_best("deblur")])
    _print_means(rows)


def phase_ct(folder: Path) -> None:
    experiment = paper.phase_ct(1)
    methods = {DEFAULT: {}, ESTIMATED: {"delta": None}}
    rows = ddir.sweep(experiment.operator, experiment.images, experiment.levels, methods)
    _print_cells([*rows, *_published_best("phase_ct")])
    _print_means(rows)


def sparse_ct(folder: Path) -> None:
    pictures = {
        "shepp_logan": samples.shepp_logan_phantom(),
        "binary_blobs": samples.binary_blobs(128, rng=0).astype(float),
        "camera": samples.camera() / 255,
        "coins": samples.coins() / 255,
    }
    images = {n: torch.tensor(transform.resize(p, (128, 128))).float() for n, p in pictures.items()}
    radon = ddir.Radon(128, np.linspace(0, 180, 60, endpoint=False))
    methods = {
        DEFAULT: {},
        ESTIMATED: {"delta": None},
        TV: rivals.tuned_tv(images, 80),
        "FBP": lambda operator, data: operator.initial_guess(data),
    }
    rows = ddir.sweep(radon, images, (0.03, 0.01, 0.003, 0.001), methods)
    _print_cells(rows)
    _print_means(rows)


def set12(folder: Path) -> None:
    images = _read_set(folder / "images/Set12")
    methods = {DEFAULT: {}, ESTIMATED: {"delta": None}, **_classical(images, 25)}
    rows = []
    for name, psf in _kernels(folder).items():
        some = ddir.sweep(ddir.Blur(psf, "circular"), images, (0.01, 0.03), methods)
        rows += [{**row, "image": "Gaussian" if name == "Gaussian" else "Levin"} for row in some]
    _print_cells(rows)
    _print_means(rows)
    given, estimated = ([r for r in rows if r["method"] == m] for m in (DEFAULT, ESTIMATED))
    errors = [abs(b["delta"] / a["delta"] - 1) for a, b in zip(given, estimated, strict=True)]
    print(f"Error of the estimated δ: mean {mean(errors):.1%}, worst {max(errors):.1%}\n")


def bm3d_sample(folder: Path) -> None:
    """Four cases only, since BM3D takes about a minute for each."""
    images = dict(list(_read_set(folder / "images/Set12").items())[:2])
    methods = {ESTIMATED: {"delta": None}, **_classical(images, 25)}
    methods["deepinv DPIR with BM3D"] = rivals.deepinv_dpir_bm3d
    kernels = _kernels(folder)
    _print_means(
        row
        for name, level in (("Gaussian", 0.01), ("levin_1", 0.03))
        for row in ddir.sweep(ddir.Blur(kernels[name], "circular"), images, [level], methods)
    )


def deep_denoiser(folder: Path) -> None:
    """The middle of eight images, each with one of Levin's kernels, at 1% noise."""
    network = FDnCNN(folder / "denoisers/FDnCNN_gray.mat")
    methods = {
        DEFAULT: {},
        "default, with FDnCNN": {"denoiser": network},
        "half-quadratic splitting with FDnCNN": rivals.half_quadratic_splitting(network),
    }
    images, shakes = _read_set(folder / "images/Set12"), list(_kernels(folder).values())[1:]
    rows = []
    for (name, image), psf in zip(images.items(), shakes, strict=False):
        middle = {name: image[tuple(slice(n // 2 - 64, n // 2 + 64) for n in image.shape)]}
        rows += ddir.sweep(ddir.Blur(psf, "circular"), middle, [0.01], methods)
    _print_means(rows)


def open_boundary(folder: Path) -> None:
    scenes = torch.stack(list(_read_set(folder / "images/Set12").values())[:7])[:, None]
    print("| PSF | image | whole frame, dB | outer 12 pixels, dB |\n|---|---|---|---|")
    for name, psf in list(_kernels(folder).items())[:2]:
        blur = ddir.Blur(psf, "open")
        data, _ = ddir.add_noise(blur(scenes), 0.01, generator=torch.Generator().manual_seed(0))
        truth, rim = blur.crop_margins(scenes), torch.ones(data.shape[-2:], dtype=torch.bool)
        rim[12:-12, 12:-12] = False
        results = {
            b: ddir.reconstruct(ddir.Blur(psf, b), data).image for b in ("symmetric", "open")
        }
        for label, image in {"blurred": data, **results}.items():
            outer = ddir.psnr(image[..., rim][:, None], truth[..., rim][:, None]).mean()
            print(f"| {name} | {label} | {ddir.psnr(image, truth).mean():.2f} | {outer:.2f} |")
    print()


@torch.no_grad()
def denoising(folder: Path) -> None:
    images = list(_read_set(folder / "images/BSD68").values())
    mixed = Path(__file__).parents[2] / "weights/tnrd-mixed.safetensors"
    ours = {"tnrd": ddir.TNRD.pretrained(), "tnrd-mixed": ddir.TNRD.load(mixed)}
    print("| σ·255 | tnrd | tnrd-mixed | Chen and Pock, 5×5 |\n|---|---|---|---|")
    for level in (1, 5, 15, 25, 50):
        official = folder.glob(f"tnrd/*5x5*sigma={level}.mat")
        models, scores = [*ours.values(), *map(ddir.TNRD.from_matlab, official)], ["–"] * 3
        for column, model in enumerate(models):
            torch.manual_seed(0)
            noisy = (image + level / 255 * torch.randn_like(image) for image in images)
            psnrs = map(ddir.psnr, (model(x, level / 255) for x in noisy), images)
            scores[column] = f"{mean(map(float, psnrs)):.2f}"
        print(f"| {level} | {' | '.join(scores)} |")
    for name, model in ours.items():
        print(f"\nThe single step of {name}: {estimate_contraction(model, images[0][:256, :256])}")
    print()


def _classical(images: dict[str, Tensor], admm_steps: int) -> dict[str, Any]:
    return {
        TV: rivals.tuned_tv(images, admm_steps),
        "unsupervised Wiener": rivals.unsupervised_wiener,
        "Richardson–Lucy, best count": rivals.best_richardson_lucy(images),
    }


def _published_best(experiment: str) -> list[Row]:
    best: dict[tuple[str, float], float] = defaultdict(float)
    for (image, level, _), measures in paper.published(experiment).items():
        best[image, level] = max(best[image, level], measures["psnr"])
    return [
        {"image": image, "relative_noise": level, "method": "the paper's best", "psnr": psnr}
        for (image, level), psnr in best.items()
    ]


def _read_set(folder: Path) -> dict[str, Tensor]:
    paths = sorted(folder.glob("*.png"))
    if not paths:
        raise SystemExit(f"no PNG file in {folder}; --data names the folder that holds images/")
    return {
        path.stem: torch.tensor(np.asarray(Image.open(path).convert("L"))) / 255 for path in paths
    }


def _kernels(folder: Path) -> dict[str, Tensor]:
    paths = sorted(folder.glob("kernels/levin_*.csv"))
    levin = {path.stem: torch.tensor(np.loadtxt(path, delimiter=",")) for path in paths}
    return {"Gaussian": ddir.gaussian_psf(1.5), **levin}


def _print_cells(rows: list[Row]) -> None:
    cells: dict[tuple[str, float], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        cells[row["image"], row["relative_noise"]][row["method"]].append(row["psnr"])
    methods = list(dict.fromkeys(row["method"] for row in rows))
    print(f"| case | noise | {' | '.join(methods)} |\n|{'---|' * (len(methods) + 2)}")
    for (image, level), scores in cells.items():
        print(f"| {image} | {level:g} | {' | '.join(f'{mean(scores[m]):.2f}' for m in methods)} |")
    print()


def _print_means(rows: Iterable[Row]) -> None:
    by_method = defaultdict(list)
    for row in rows:
        by_method[row["method"]].append(row)
    print("| method | PSNR | SSIM | seconds an image | most steps |\n|---|---|---|---|---|")
    for method, own in by_method.items():
        psnr, ssim, seconds = (mean(row[key] for row in own) for key in ("psnr", "ssim", "seconds"))
        steps = max(row["iterations"] or 0 for row in own) or "–"
        print(f"| {method} | {psnr:.2f} | {ssim:.3f} | {seconds:.2g} | {steps} |")
    print(flush=True)
