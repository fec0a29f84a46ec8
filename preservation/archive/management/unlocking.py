"""Takes the password of an encrypted document. Each renewal needs it, so it is kept."""

import os

from preservation.archive.export.revisions import content_of
from preservation.archive.ledger.hash_chain import EventKind, NewEvent
from preservation.archive.named_files import OWN_PASSWORDS
from preservation.archive.repository import Repository
from preservation.basics.errors import BlockedError, UsageError
from preservation.basics.files import sync_folder
from preservation.formats.registry import read_document


def unlock(repository: Repository, document_id: str, password: str) -> None:
    """Only a password that the document needs, and that opens it, is kept."""
    if repository.settings.cluster:
        raise UsageError("In a cluster, add it to the `passwords_file` of every machine.")
    content, _ = content_of(repository, document_id, None)

    def opens_with(*passwords: str) -> bool:
        try:
            read_document(content, passwords)
        except BlockedError:
            return False
        return True

    if opens_with():
        raise UsageError("This document needs no password.")
    if password.splitlines() != [password] or not opens_with(password):
        raise UsageError("That password does not open this document; ask its sender.")
    folder = repository.config.folder
    descriptor = os.open(folder / OWN_PASSWORDS, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
    with os.fdopen(descriptor, "wb", buffering=0) as file:
        file.write(f"\n{password}\n".encode())  # the last line may have been left unfinished
        os.fsync(descriptor)
    sync_folder(folder)
    repository.record(NewEvent(EventKind.TRUST, "password given", document_id))
