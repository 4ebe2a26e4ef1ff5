"""`ddir demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from ddir_torch.cli.messages import say


def demo(
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="The folder for ddir-demo.png.")
    ] = Path(),
) -> None:
    """Blur a sample photograph, restore it, and draw before and after."""
    from ddir_torch.batch.demo import run_demo

    say(run_demo(output / "ddir-demo.png"))
    say(f"Wrote {output / 'ddir-demo.png'}")
