"""What trapfit raises and warns with."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class TrapfitWarning(UserWarning):
    """Input or a result that can be used, but deserves a look."""
