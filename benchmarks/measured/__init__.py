"""Scores and pictures on measured data, beside the methods that each field uses today."""
