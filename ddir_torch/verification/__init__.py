"""The discrepancy principle at every place and scale.

evidence.py back-projects residuals, pyramid.py splits those into bands, significance.py tests them
against the noise, and verify.py takes out what the data does not support and fits what it shows.
"""
