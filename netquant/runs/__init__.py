"""One run: from a scenario to the specs of its parts, and from its record to a result."""
