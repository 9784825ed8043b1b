"""The one way to make many runs: an ensemble, a criterion of success, and a pool."""
