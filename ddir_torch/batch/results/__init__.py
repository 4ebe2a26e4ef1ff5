"""Outputs, and the records by which a run resumes."""
