"""Optional dependencies."""

import importlib
from typing import Any


class MissingExtraError(ValueError, ImportError):
    """An optional package is needed. As a ValueError, it fails one file and not the whole run."""


def import_extra(module: str, *, extra: str, purpose: str) -> Any:
    """Import a module that `extra` installs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}); "
            f'install it with: pip install "ddir-torch[{extra}]"'
        ) from error
