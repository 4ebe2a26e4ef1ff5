"""Files to arrays and back, with their type and metadata. Nothing here imports torch."""

MAX_PIXELS = 1_000_000_000  # in one page; a guard against damaged or hostile headers


class FileWarning(UserWarning):
    """A file was read, but its decoder found a flaw in it."""


def plain(text: object) -> str:
    """One printable line, whatever bytes a file's name holds."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
