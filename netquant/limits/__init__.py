"""The `limit` command, which finds how far one key of a scenario can go."""
