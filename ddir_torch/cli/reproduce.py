"""`ddir reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ddir_torch.cli.messages import say
from ddir_torch.cli.options import Device


def reproduce(
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for tables and figures.")
    ],
    experiments: Annotated[
        list[str] | None,
        Argument(metavar="[EXPERIMENT]...", help="deblur, comparison or phase_ct. [default: all]"),
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Small images and few steps, to see that it works.")
    ] = False,
    device: Device = None,
) -> None:
    """Run the paper's experiments, and set each result beside the published one."""
    from ddir_torch import experiments as library
    from ddir_torch.batch.ranks import Ranks

    chosen = Ranks.from_environment().device(device)
    try:
        rows = library.reproduce(output, experiments, quick=quick, device=chosen, progress=True)
    except KeyboardInterrupt:
        say(f"interrupted; the experiments that had finished are in {output}")
        raise Exit(130) from None
    names = ", ".join(dict.fromkeys(row["experiment"] for row in rows))
    say(f"Wrote {len(rows)} results to {output}: CSV, Markdown and figures for {names}")
