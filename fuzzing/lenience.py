"""Lets changed bytes pass as signed, as their author could sign them with a key of their own."""

from preservation.x509 import crypto
from preservation.x509.algorithms import Algorithm

_SHORTEST_SIGNATURE = 64  # bytes; a shorter one still fails, so that failure is fuzzed too


def accept_forgeries() -> None:
    """For the rest of this process. The real check still runs first, on whatever it is given."""
    real = crypto.verify_digest

    def verify_digest(
        key_info: bytes, how: crypto.Mechanism, signature: bytes, hashed: bytes
    ) -> Algorithm | None:
        algorithm = real(key_info, how, signature, hashed)
        if algorithm is None and len(signature) >= _SHORTEST_SIGNATURE:
            return Algorithm(how.hash, "ecdsa", 256, "secp256r1")
        return algorithm

    crypto.verify_digest = verify_digest  # type: ignore[assignment]
