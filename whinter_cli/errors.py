"""Failures that are reported to the user as a message, with no traceback."""


class WhinterError(Exception):
    """The run cannot go on, through no fault of its input."""

    exit_status = 1


class ConvergenceError(WhinterError):
    """An iteration failed on one trait's numbers, so other traits may still succeed."""


class InputError(WhinterError, ValueError):
    """A file, an array or an option is wrong. The message gives the cause and the remedy."""

    exit_status = 2
