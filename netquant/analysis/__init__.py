"""What can be worked out about a designed loop without running it."""
