"""What an archive trusts: the operator's anchors, and the trusted lists."""

from preservation.archive.repository import Repository
from preservation.archive.trust import list_sets
from preservation.archive.trust.own_anchors import anchors_in_force
from preservation.basics.errors import UsageError
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.trusted_lists.listing import Listing


def trust_in_force(repository: Repository) -> Trust:
    return anchors_in_force(repository).as_trust(listing_in_force(repository))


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
