"""What `ddir deblur` does with a file."""
