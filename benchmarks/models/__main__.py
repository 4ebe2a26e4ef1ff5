"""Print the tables, and write a sheet of pictures."""

import argparse
import os
from pathlib import Path

import torch
from skimage import color, transform
from skimage import data as samples

import ddir_torch as ddir

from ..measured import sheet
from . import measured, rivals, zoo

_LEVELS = 0.002, 0.01, 0.05

parser = argparse.ArgumentParser(prog="python -m benchmarks.models")
parser.add_argument(
    "--data",
    type=Path,
    default=os.environ.get("DDIR_DATA"),
    metavar="DIR",
    help="the folder that holds mri/ and holography/; default $DDIR_DATA",
)
parser.add_argument("--output", "-o", type=Path, default=Path("models.png"), metavar="FILE")
arguments = parser.parse_args()

pictures = samples.camera(), color.rgb2gray(samples.astronaut()), samples.shepp_logan_phantom()
scenes = [transform.resize(x, (zoo.SIDE, zoo.SIDE), anti_aliasing=True) for x in pictures]
truth = torch.stack([torch.tensor(x).float() for x in scenes]).repeat(len(_LEVELS), 1, 1)[:, None]
levels = torch.tensor(_LEVELS).repeat_interleave(len(scenes))


@torch.no_grad()
def compared(model: zoo.Model) -> sheet.Case:
    def score(images: torch.Tensor) -> torch.Tensor:
        return zoo.score(model, images, truth)

    data, noise = zoo.measured(model, truth, levels)
    counted, grey = zoo.Counted(model), torch.full_like(truth, 0.5)
    result = ddir.reconstruct(counted, data, initial=torch.zeros_like(truth))
    images = {
        "TV": rivals.tuned_tv(model, data, grey, noise, score),
        "deepinv": rivals.deepinv_pnp(model, data, grey, noise, score),
        "ddir": result.image,
    }
    means = {name: score(x).view(len(_LEVELS), -1).mean(1) for name, x in images.items()}
    scores = {name: float(x[1]) for name, x in means.items()}
    gains = zip(_LEVELS, means["ddir"] - means["TV"], strict=True)
    if model is zoo.phase_hologram:
        images = {n: x - (x - truth).mean((1, 2, 3), keepdim=True) for n, x in images.items()}
    return sheet.Case(
        "PSNR in dB at 1% noise, and ddir's gain over TV; the rivals are tuned on the truth",
        model.__name__.replace("_", " "),
        scores
        | {f"gain at {level:.1%}": float(gain) for level, gain in gains}
        | {"converged": int(result.converged.sum()), "calls": counted.calls},
        {name: x[len(scenes), 0] for name, x in ({"truth": truth} | images).items()},
        limits=(0, 1),
    )


cases = [compared(model) for model in zoo.MODELS]
print(sheet.table(cases), end="\n\n", flush=True)
if arguments.data is None:
    print("The measured inputs were left out: name their folder with --data or DDIR_DATA.")
else:
    for case in (measured.mri(arguments.data), measured.hologram(arguments.data)):
        print(sheet.table([case]), end="\n\n", flush=True)
        cases.append(case)
sheet.write(cases, arguments.output)
print(f"Wrote {arguments.output}")
