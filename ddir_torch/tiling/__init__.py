"""A problem in pieces."""
