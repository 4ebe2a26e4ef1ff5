"""TIFF, a page at a time. Pages keep their order and tags, so stacks keep their meaning."""

from ddir_torch.io.tiff.reading import read_header, read_pages
from ddir_torch.io.tiff.writing import can_hold, kept_metadata, write

__all__ = ["can_hold", "kept_metadata", "read_header", "read_pages", "write"]
