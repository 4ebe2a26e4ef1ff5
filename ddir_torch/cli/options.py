"""The options that `deblur` and `ct` share, and what they stand for."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import ddir_torch as ddir
from ddir_torch.cli.messages import say

Inputs = Annotated[
    list[Path],
    typer.Argument(
        metavar="INPUT", readable=False, help="Files, and folders with their subfolders."
    ),
]
Output = Annotated[
    str,
    Option("--output", "-o", metavar="PATH", help="A file for one input file; else a folder."),
]
Plot = Annotated[
    bool, Option("--plot", help="Also write a before/after picture with the residual curve.")
]

METHOD, RUN = "Method", "Running"  # groups of the help
_of_method = functools.partial(Option, rich_help_panel=METHOD)
_of_run = functools.partial(Option, rich_help_panel=RUN)

Sharpness = Annotated[
    float | None,
    _of_method(help="For taste, with the default method: -1 is smoother, +1 sharper. [default: 0]"),
]
Denoiser = Annotated[
    str | None,
    _of_method(
        metavar="median|tv|tnrd|FILE",
        help="FILE holds TNRD weights (.safetensors, or .mat). [default: the method's own]",
    ),
]
Minimum = Annotated[
    float | None,
    _of_method("--min-value", help="Lowest value in the result; 0 for non-negativity."),
]
Maximum = Annotated[float | None, _of_method("--max-value", help="Highest value in the result.")]
MaxIterations = Annotated[
    int | None, _of_method(help="Give up after this many iterations. [default: the method's own]")
]
Device = Annotated[
    str | None, _of_run(metavar="cpu|cuda|cuda:N", help="[default: a GPU where there is one]")
]
Memory = Annotated[
    float | None,
    _of_run(help="Gigabytes for the solver's batches and tiles. [default: from the free memory]"),
]
MaxPixels = Annotated[int, _of_run(help="Refuse a page or slice with more pixels than this.")]
Overwrite = Annotated[
    bool,
    _of_run("--overwrite", help="Replace outputs that are not earlier results for the same input."),
]
Strict = Annotated[
    bool, _of_run("--strict", help="Exit with 1 if a result is doubtful or did not converge.")
]


def method_named(name: str, sharpness: float | None) -> Any:
    """The method for `reconstruct`; None for its default, and for one that does not iterate."""
    if name == "preconditioned":
        return None if sharpness is None else ddir.PreconditionedDDIR(sharpness=sharpness)
    if sharpness is not None:
        raise ValueError(f"--sharpness belongs to the default method, not to --method {name}")
    return ddir.DDIR() if name == "ddir" else None


def denoiser_named(name: str | None) -> Any:
    if name is None:
        return None
    built_in: dict[str, Any] = {
        "median": ddir.Median,
        "tv": ddir.TotalVariation,
        "tnrd": ddir.TNRD.pretrained,
    }
    if name.lower() in built_in:
        return built_in[name.lower()]()
    path = Path(name)
    if not path.is_file():
        raise ValueError(f"the denoiser {name!r} is not median, tv, tnrd or a file of weights")
    return ddir.TNRD.from_matlab(path) if path.suffix.lower() == ".mat" else ddir.TNRD.load(path)


def run_files(
    inputs: list[Path],
    output: str,
    task: Any,
    minimum: float | None,
    maximum: float | None,
    *,
    strict: bool = False,
    **options: Any,
) -> None:
    """Run the batch, print the summary and set the exit status."""
    from ddir_torch.batch import reconstruct_files
    from ddir_torch.batch.ranks import Ranks

    bounds = None if minimum is None and maximum is None else (minimum, maximum)
    try:
        report = reconstruct_files(inputs, output, task, bounds=bounds, progress=True, **options)
    except KeyboardInterrupt:
        say("interrupted; run the same command again to resume")
        raise typer.Exit(130) from None
    if Ranks.from_environment().rank == 0:
        for line in str(report).splitlines():
            say(line)
        if report.failed or (strict and report.not_converged):
            raise typer.Exit(1)
