"""Fitting a model's parameters to its data."""
