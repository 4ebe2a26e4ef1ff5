"""`python -m ddir_torch`, the form of the command that torchrun takes."""

import sys

from ddir_torch.cli import main

sys.exit(main())
