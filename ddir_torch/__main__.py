"""`python -m ddir_torch`, the form of the command that torchrun takes."""

from ddir_torch.cli import run

run()
