"""From a scenario file to a checked `Scenario`.

`loading` reads the file and merges its base, and `overrides` changes its keys. `schema` checks each table alone, and
`cross_checks` checks them against each other to make a `scenario.Scenario`. `network` does this for each of its loops.
"""
