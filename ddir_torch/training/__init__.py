"""Train TNRD weights from scratch."""

from .loop import train

__all__ = ["train"]
