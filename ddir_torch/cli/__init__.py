"""The `ddir` command. Its modules import torch inside their functions, so that help is quick."""

import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

from ddir_torch.cli.allocator import keep_freed_memory
from ddir_torch.cli.ct import ct
from ddir_torch.cli.deblur import deblur
from ddir_torch.cli.demo import demo
from ddir_torch.cli.doctor import doctor
from ddir_torch.cli.help import GroupedCommand
from ddir_torch.cli.messages import say
from ddir_torch.cli.reproduce import reproduce
from ddir_torch.cli.train import train
from ddir_torch.io.logs import file_being_read

app = typer.Typer(
    help="Restore blurred images and reconstruct CT scans, with nothing to tune.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
_SUMMARIES: dict[Callable[..., None], str] = {
    demo: "Deblur a sample photograph, and draw before and after.",
    deblur: "Deblur photographs, and deconvolve microscope stacks.",
    ct: "Reconstruct CT scans from a parallel, fan or cone beam.",
    reproduce: "Run the paper's experiments.",
    train: "Train a TNRD denoiser on your own images.",
    doctor: "Show the device, and check each kernel on it.",
}
for command, summary in _SUMMARIES.items():
    app.command(cls=GroupedCommand, short_help=summary)(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        typer.echo(f"ddir {version('ddir-torch')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


def run() -> NoReturn:
    """`main`, for a process of its own."""
    statuses: list[int] = []
    atexit.register(_leave_quickly, statuses)  # first, so that it runs after the other handlers
    # Torch makes many lasting objects. Scanning them for garbage, during the import and again
    # at the exit, would take a third as long as the import itself.
    if sys.argv[1:] and not {"-h", "--help", "--version"} & set(sys.argv):
        keep_freed_memory()
        gc.disable()
        try:
            importlib.import_module("torch")
        except KeyboardInterrupt:
            sys.exit(130)
        gc.freeze()
        gc.enable()
    statuses.append(main())
    sys.exit(statuses[0])


def _leave_quickly(statuses: list[int]) -> None:
    """After a command that ran to its end, spare it torch's teardown, which only frees memory."""
    if statuses:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os._exit(statuses[0])


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    path = file_being_read()  # Pillow's warnings do not name it
    say(f"warning: {path}: {message}" if path else f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 if all is done, 1 if some is not, 2 for wrong usage."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return app(arguments, prog_name="ddir", standalone_mode=False) or 0
        except OSError as error:
            where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
            say(f"error: {where}{error.strerror or error}")
            return 1
        except ValueError as error:
            say(f"error: {error}")
            return 2
        except Exception as error:
            # The parser's errors: their class has moved between versions of typer.
            if not hasattr(error, "format_message"):
                raise
            message = error.format_message()
            if message.startswith("Usage:"):  # no command was given
                typer.echo(message, err=True)
            else:
                say(f"error: {message}")
                say(f"See {getattr(getattr(error, 'ctx', None), 'command_path', 'ddir')} --help.")
            return 2
