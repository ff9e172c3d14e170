"""What trapfit raises and warns with."""

import errno


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class TrapfitWarning(UserWarning):
    """Input or a result that can be used, but deserves a look."""


def reason_for(error: BaseException) -> str:
    """Why something failed, in a sentence or two."""
    if isinstance(error, InputError | TimeoutError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Lower --outer or --threads, or use --bin-frames or --channels."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"Writing failed: {error.strerror}. Finished work is kept. Make room, and run it again."
    return f"{type(error).__name__}: {error}"
