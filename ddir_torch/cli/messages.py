"""Lines for the user, on standard error."""

import sys

from ddir_torch.io import plain


def say(message: str) -> None:
    print(plain(message), file=sys.stderr, flush=True)
