"""Forward models, which know nothing of the solver."""
