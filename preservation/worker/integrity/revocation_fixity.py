"""Checks and mends the revocations in the stores. A lost one could let a stolen key pass again."""

from collections.abc import Iterator
from datetime import timedelta

from preservation.archive.database.properties import get_property, get_time, set_property
from preservation.archive.ledger import segments
from preservation.archive.repository import Repository
from preservation.archive.status.conditions import REVOCATION_PROBLEM
from preservation.archive.store import layout
from preservation.archive.trust import revocations
from preservation.archive.trust.revocations import files_among, sound_bytes, stored_keys
from preservation.text import printable
from preservation.worker.findings import Finding, FindingKind
from preservation.worker.integrity.file_fixity import ACCEPT, check_file

_LAST_READING = "last reading of the revocations"
_PERIOD = timedelta(days=7)


def revocation_findings(
    repository: Repository, *, repair: bool, skip_signers: bool = False
) -> Iterator[Finding]:
    """With `skip_signers`, their files, which may be many, are only looked for and not read."""
    with repository.database.read() as connection:
        known = revocations.copied_keys(connection) | revocations.logged_keys(connection)
        unfiled = revocations.reported_without_file(connection)
        accepted = segments.accepted_losses(connection).files
    in_store = stored_keys([repository.store])
    files = files_among(known | stored_keys(repository.stores))
    findings: list[Finding] = []
    for file in files:
        if skip_signers and file.is_of_signer and file.key in in_store:
            continue
        with repository.database.read() as connection:
            copy = revocations.copy_of(connection, file.key)
        if file.key in accepted and not (copy or sound_bytes(repository.stores, file)):
            continue
        findings += check_file(
            repository, file.key, file.sha256, repair=repair, content=copy, remedy=ACCEPT
        )
    for certificate in sorted(unfiled - {each.certificate for each in files}):
        if (key := layout.revocations_of_authority(certificate)) not in accepted:
            findings.append(_never_stored(repository, key))
    _note_problem(repository, findings)
    yield from findings


def check_revocations(repository: Repository) -> Iterator[str]:
    """Each pass reads those of authorities, and once a week those of signers. Yields the problems."""
    now, period = repository.clock.now(), min(_PERIOD, repository.settings.fixity_period)
    with repository.database.read() as connection:
        last = get_time(connection, _LAST_READING)
        had_problem = get_property(connection, REVOCATION_PROBLEM)
    is_due = bool(had_problem) or not (last and timedelta(0) <= now - last < period)
    findings = list(revocation_findings(repository, repair=True, skip_signers=not is_due))
    if mended := [each.event for each in findings if each.kind.is_harmless]:
        repository.record(*mended)
    if is_due:
        with repository.database.write() as connection:
            set_property(connection, _LAST_READING, now)
    yield from (str(each) for each in findings if not each.kind.is_harmless)


def _never_stored(repository: Repository, key: str) -> Finding:
    detail = (
        "The ledger tells of this certificate's revocation, which only a lost database held. "
        "Restore that database or, if it is lost for good, see `preservation recover --help`."
    )
    return Finding(FindingKind.MISSING, f"{repository.store}/{key}", detail)


def _note_problem(repository: Repository, findings: list[Finding]) -> None:
    """For `status`, which reads only the database."""
    problem = next((printable(str(each)) for each in findings if not each.kind.is_harmless), "")
    with repository.database.read() as connection:
        before = get_property(connection, REVOCATION_PROBLEM) or ""
    if problem != before:
        with repository.database.write() as connection:
            set_property(connection, REVOCATION_PROBLEM, problem)
