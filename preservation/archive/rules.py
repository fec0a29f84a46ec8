"""What an archive judges by: its trust anchors, its algorithm policy and its passwords."""

from collections.abc import Iterable
from pathlib import Path

from preservation import text
from preservation.archive import list_sets
from preservation.archive.repository import Repository, Site
from preservation.errors import UsageError
from preservation.evidence.certificate import Certificate
from preservation.evidence.listing import Listing
from preservation.evidence.paths import Trust
from preservation.pki.anchors import is_sandbox, read_anchors


def trust_in_force(repository: Repository) -> Trust:
    return Trust(load_trust(repository.site), listing_in_force(repository))


def load_trust(site: Site) -> Trust:
    """The operator's own anchors."""
    anchors = read_anchors(site.settings.trust)
    refuse_sandbox(anchors, site)
    return Trust(anchors)


def listing_in_force(repository: Repository) -> Listing | None:
    """None if the archive uses no trusted lists, or has none yet."""
    settings = repository.settings
    if not settings.eu_trusted_lists:
        if settings.qualified_tsa_only or settings.trusted_lists_folder:
            raise UsageError(
                "`qualified_tsa_only` and `trusted_lists_folder` work only with the trusted "
                "lists; set `eu_trusted_lists = true`."
            )
        return None
    lists = list_sets.set_in_force(repository.store).lists
    return list_sets.open_listing(repository.store, lists.values()) if lists else None


def refuse_sandbox(anchors: Iterable[Certificate], site: Site) -> None:
    practice = next(filter(is_sandbox, anchors), None)
    if practice and not site.is_sandbox:
        raise UsageError(
            f"The trust anchor {practice} is from the sandbox and proves nothing. Remove it, "
            "or make a practice archive with `preservation init --sandbox`."
        )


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
