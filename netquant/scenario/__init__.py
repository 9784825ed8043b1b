"""A scenario's tables: where they come from, how they are changed, and how they are checked."""
