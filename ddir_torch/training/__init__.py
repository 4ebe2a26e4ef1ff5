"""Train TNRD weights from scratch."""

from .images import read_images
from .loop import train

__all__ = ["read_images", "train"]
