"""Denoisers: modules from images to images, which know nothing of the solver."""
