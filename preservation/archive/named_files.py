"""The files that the settings name: trust anchors, supplied validation data and passwords.

They are read when they are needed, unless the `ArchiveConfig` carries copies. A daemon makes those
for each pass, so that it can go on with them when a file goes bad.
"""

from dataclasses import replace
from pathlib import Path

from preservation import text
from preservation.archive.repository import ArchiveConfig, FileCopies
from preservation.basics.errors import UsageError
from preservation.evidence.model import ValidationItem, read_item
from preservation.pki.anchors import read_anchors, read_supplied
from preservation.x509.certificate import Certificate, read_certificate

# These lie in the archive's folder, and are read besides those that the settings name.
OWN_SUPPLIED = "supplied"
OWN_PASSWORDS = "unlock-passwords.txt"


def with_copies(config: ArchiveConfig) -> ArchiveConfig:
    anchors = {path: [each.der for each in found] for path, found in anchors_of(config).items()}
    supplied = [each.der for each in supplied_of(config)]
    copies = FileCopies(anchors, supplied, passwords_of(config), passwords_changed(config))
    return replace(config, copies=copies)


def anchors_of(config: ArchiveConfig) -> dict[Path, list[Certificate]]:
    """By the entries of `trust`. One that does not exist is left out."""
    if config.copies:
        copies = config.copies.anchors.items()
        return {path: [read_certificate(der) for der in found] for path, found in copies}
    return {path: read_anchors([path]) for path in config.settings.trust if path.exists()}


def supplied_of(config: ArchiveConfig) -> list[ValidationItem]:
    if config.copies:
        return [read_item(der) for der in config.copies.supplied]
    own = [config.folder / OWN_SUPPLIED] if (config.folder / OWN_SUPPLIED).is_dir() else []
    return read_supplied(dict.fromkeys([*config.settings.supplied, *own]))


def passwords_of(config: ArchiveConfig) -> list[str]:
    if config.copies:
        return config.copies.passwords
    return [each for path in _password_files(config) for each in read_passwords(path)]


def _password_files(config: ArchiveConfig) -> list[Path]:
    named, own = config.settings.passwords_file, config.folder / OWN_PASSWORDS
    return [path for path in (named, own if own.exists() else None) if path]


def passwords_changed(config: ArchiveConfig) -> int | None:
    """When their file last changed. The passwords must leave no trace, not even a hash."""
    if config.copies:
        return config.copies.passwords_changed
    changes = (path.stat().st_mtime_ns for path in _password_files(config) if path.exists())
    return max(changes, default=None)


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
