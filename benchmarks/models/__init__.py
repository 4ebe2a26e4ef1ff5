"""Forward models written as plain torch functions, solved with nothing tuned."""
