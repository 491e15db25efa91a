"""The one error that users are meant to catch."""


class InputError(ValueError):
    """The log, a policy or a setting cannot be used. The message gives the cause and a remedy."""
