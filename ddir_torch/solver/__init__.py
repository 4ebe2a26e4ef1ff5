"""The one loop, its result, and one file for each method."""
