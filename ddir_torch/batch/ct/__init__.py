"""What `ddir ct` does with a scan."""
