"""`ddir doctor`."""

from typing import Annotated

import typer

from ddir_torch.cli.options import Device


def doctor(
    device: Device = None,
    float64: Annotated[
        bool, typer.Option("--float64", help="Check the kernels for float64, not float32.")
    ] = False,
) -> None:
    """Show the device, and check each kernel against plain torch."""
    import torch

    from ddir_torch.doctor import all_jobs, describe, examine

    try:
        place = torch.empty(0, device=device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"cannot use the device {device!r}: {str(error).splitlines()[0]}"
        ) from None
    typer.echo("\n".join([*describe(place.device), ""]))
    failures = 0
    for job in all_jobs().values():
        line, failed = examine(job, place.device, torch.float64 if float64 else torch.float32)
        typer.echo(line)
        failures += failed
    if failures:
        typer.echo(f"\nFailed kernels: {failures}. Plain torch does their jobs, more slowly.")
        raise typer.Exit(1)
