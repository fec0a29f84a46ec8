"""What an archive judges by: its trust anchors, its algorithm policy and its passwords."""

from pathlib import Path

from preservation import text
from preservation.archive.repository import Site
from preservation.errors import UsageError
from preservation.evidence.paths import Trust
from preservation.pki.anchors import is_sandbox, read_anchors


def load_trust(site: Site) -> Trust:
    anchors = read_anchors(site.settings.trust)
    practice = next(filter(is_sandbox, anchors), None)
    if practice and not site.is_sandbox:
        raise UsageError(
            f"The trust anchor {practice} is from the sandbox and proves nothing. Remove it, "
            "or make a practice archive with `preservation init --sandbox`."
        )
    return Trust(anchors)


def read_passwords(path: Path | None) -> list[str]:
    if path is None:
        return []
    try:
        lines = text.decode(path.read_bytes()).split("\n")
    except OSError as error:
        raise UsageError(f"The passwords file {path} cannot be read ({error.strerror}).") from None
    except UnicodeError:
        raise UsageError(
            f"The passwords file {path} is in an old code page; save it as UTF-8."
        ) from None
    # A space at either end may be part of a password, or a slip.
    return list(dict.fromkeys(each for line in lines for each in (line, line.strip()) if each))
