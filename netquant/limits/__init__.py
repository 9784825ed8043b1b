"""How far a loop can be pushed: `limit` along one key of its scenario, and `margins` along ten variations."""
