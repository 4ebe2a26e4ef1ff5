"""What is read from the data once, before the first step."""
