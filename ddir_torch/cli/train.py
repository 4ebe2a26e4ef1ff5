"""`ddir train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ddir_torch.cli.messages import say
from ddir_torch.cli.options import Device


def train(
    folder: Annotated[Path, Argument(metavar="DIR", help="Clean images, subfolders included.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The .safetensors file to write.")
    ],
    steps: Annotated[int, Option(help="Each takes 8 patches of 60×60.")] = 20_000,
    stages: Annotated[int, Option(help="More denoise better, and take longer.")] = 8,
    shapes: Annotated[int, Option(help="Add this many random piecewise-flat pictures.")] = 0,
    seed: Annotated[int, Option(help="Of the random numbers.")] = 0,
    device: Device = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the output.")] = False,
) -> None:
    """Train a TNRD denoiser from scratch. The same command resumes an interrupted run."""
    from ddir_torch import training
    from ddir_torch.batch.ranks import Ranks

    if output.is_file() and not overwrite:
        raise ValueError(f"{output} exists; choose another output, or add --overwrite")
    chosen = Ranks().device(device)
    images = training.read_images(folder)
    settings = {"steps": steps, "stages": stages, "shapes": shapes, "seed": seed}
    try:
        training.train(images, output, device=chosen, progress=True, **settings)
    except KeyboardInterrupt:
        say("interrupted; run the same command again to resume")
        raise Exit(130) from None
    say(f"Wrote {output}; use it with --denoiser {output}")
