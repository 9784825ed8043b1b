"""One run from end to end: assemble it, run it, and explain its outcome."""
