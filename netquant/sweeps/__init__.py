"""The `sweep` command, which runs a scenario on a grid of settings."""
