"""The errors that reach users."""


class InputError(ValueError):
    """A scenario, file or option is wrong. Nothing was run. Exit status 2."""


class DesignError(InputError):
    """No controller meets the request. Exit status 2."""


class RunError(RuntimeError):
    """The experiment broke while running. Exit status 1."""


class MissingPlugin(InputError):
    """A class that the scenario names cannot be loaded."""

    path = ""
