"""Errors that a person can act on. Each message names the cause and the next step."""


class PreservationError(Exception):
    """Some work could not be done. The command line exits with 1."""


class UsageError(PreservationError):
    """The call or the settings are wrong. The command line exits with 2."""


class UnreadableError(PreservationError):
    """Bytes are not what they should be: a PDF, a certificate, a token."""


class RepairNeededError(PreservationError):
    """A file in the store is missing or damaged. `verify` tells when that is mended."""


class BlockedError(PreservationError):
    """A document cannot be stamped until a person acts."""


class PasswordNeededError(BlockedError):
    """None of the archive's passwords opens the document."""


class UnsupportedEncryptionError(BlockedError):
    """No password or setting would let this version open the document."""


def explained(error: Exception) -> str:
    """What to tell a person, whether the error is one of the above or a fault of ours."""
    if isinstance(error, PreservationError):
        return str(error)
    return f"It met a fault in this program ({type(error).__name__}: {error}); please report that."
