"""The options that `deblur` and `ct` share, and what they stand for."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import ddir_torch as ddir
from ddir_torch.cli.messages import say
from ddir_torch.io import MAX_PIXELS

METHOD, RUN = "Method", "Running"  # groups of the help


def grouped(group: str, help: str, metavar: str | None = None, flag: str | None = None) -> Any:
    return Option(*filter(None, [flag]), help=help, metavar=metavar, rich_help_panel=group)


Device = Annotated[
    str | None, grouped(RUN, "[default: a GPU where there is one]", "cpu|cuda|cuda:N")
]


def on_files(command: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """Adds the shared options to a command, which turns its own into `_run`'s `arguments`."""
    own = inspect.signature(command).parameters
    _, inputs, output, *shared = inspect.signature(_run).parameters.values()

    @functools.wraps(command)
    def run(**given: Any) -> None:
        _run(command(**{name: given.pop(name) for name in own}), **given)

    vars(run)["__signature__"] = inspect.Signature([inputs, output, *own.values(), *shared])
    run.__annotations__ = _run.__annotations__ | command.__annotations__
    return run


def _run(
    arguments: dict[str, Any],
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT", readable=False, help="Files, and folders with their subfolders."
        ),
    ],
    output: Annotated[
        str,
        Option("--output", "-o", metavar="PATH", help="A file for one input file; else a folder."),
    ],
    plot: Annotated[
        bool,
        Option(
            "--plot",
            help="Also write NAME.ddir-plot.png: before and after, with the residual curve. It "
            "shows a stack's middle page, or cuts through a volume or its middle tile.",
        ),
    ] = False,
    sharpness: Annotated[
        float | None,
        grouped(
            METHOD, "For taste, with the default method: -1 is smoother, +1 sharper. [default: 0]"
        ),
    ] = None,
    denoiser: Annotated[
        str | None,
        grouped(
            METHOD,
            "FILE holds TNRD weights (.safetensors, or .mat). [default: the method's own]",
            "median|tv|tnrd|FILE",
        ),
    ] = None,
    min_value: Annotated[
        float | None,
        grouped(METHOD, "Lowest value in the result, on the file's scale; 0 for non-negativity."),
    ] = None,
    max_value: Annotated[float | None, grouped(METHOD, "Highest value in the result.")] = None,
    max_iterations: Annotated[
        int | None,
        grouped(METHOD, "Give up after this many iterations. [default: the method's own]"),
    ] = None,
    verify: Annotated[
        bool | None,
        grouped(
            METHOD,
            "Test the result against the data at every place and scale, and refit it. "
            "[default: for scans and specimens]",
            flag="--verify/--no-verify",
        ),
    ] = None,
    save_support: Annotated[
        str | None,
        grouped(
            METHOD,
            "Write where the data shows structure, as 255 on 0; a folder for several inputs. It "
            "switches --verify on.",
            "FILE",
        ),
    ] = None,
    device: Device = None,
    memory_gb: Annotated[
        float | None,
        grouped(
            RUN, "Gigabytes for the solver's batches and tiles. [default: from the free memory]"
        ),
    ] = None,
    max_pixels: Annotated[
        int, grouped(RUN, "The limit on sizes: a page with more pixels than this is refused.")
    ] = MAX_PIXELS,
    overwrite: Annotated[
        bool,
        grouped(
            RUN,
            "Replace outputs that are not earlier results for the same input.",
            flag="--overwrite",
        ),
    ] = False,
    strict: Annotated[
        bool,
        grouped(RUN, "Exit with 1 if a result is doubtful or did not converge.", flag="--strict"),
    ] = False,
) -> None:
    """`arguments` are for `reconstruct_files`, with the method by its name."""
    from ddir_torch.batch.ranks import Ranks

    try:
        report = ddir.reconstruct_files(
            inputs,
            output,
            **arguments | {"method": _method_named(arguments["method"], sharpness)},
            denoiser=_denoiser_named(denoiser),
            bounds=None if min_value is None and max_value is None else (min_value, max_value),
            max_iterations=max_iterations,
            verify=verify,
            save_support=save_support,
            device=device,
            memory_gb=memory_gb,
            max_pixels=max_pixels,
            overwrite=overwrite,
            plot=plot,
            progress=True,
        )
    except KeyboardInterrupt:
        say("interrupted; run the same command again to resume")
        raise typer.Exit(130) from None
    if Ranks.from_environment().rank == 0:
        for line in str(report).splitlines():
            say(line)
        if report.failed or (strict and report.not_converged):
            raise typer.Exit(1)


def _method_named(name: str, sharpness: float | None) -> Any:
    """The method for `reconstruct`; None for its default, and for one that does not iterate."""
    if name == "preconditioned":
        return None if sharpness is None else ddir.PreconditionedDDIR(sharpness=sharpness)
    if sharpness is not None:
        raise ValueError(f"--sharpness belongs to the default method, not to --method {name}")
    return {"ddir": ddir.DDIR(), "richardson-lucy": str(name)}.get(name)


def _denoiser_named(name: str | None) -> Any:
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
