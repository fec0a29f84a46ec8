"""Makes a new archive. It contacts no one, and leaves nothing behind if its input is wrong."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from string import Template
from urllib.parse import urlsplit

from preservation.archive.repository import SANDBOX_CLOCK, ArchiveConfig, Repository
from preservation.archive.settings_file import FILE_NAME, parse_settings
from preservation.archive.store.base import prepare_store
from preservation.archive.store.folder import FolderStore
from preservation.archive.trust import own_anchors, policies
from preservation.basics.clock import Clock
from preservation.basics.errors import UsageError
from preservation.basics.files import sync_folder, write_atomically, write_durably
from preservation.evidence.terms import TrustPurpose
from preservation.pki.anchors import read_anchors


@dataclass(frozen=True)
class InitOptions:
    tsa: Sequence[str]
    trust: Sequence[Path]
    allow_hosts: Sequence[str] | None = None
    database: str = "archive.db"
    store: str = "store"
    sandbox: bool = False
    eu_trusted_lists: bool = False
    trust_tsa: Sequence[Path] = ()
    renew_with: str = "document-timestamps"


def refuse_existing(folder: Path) -> None:
    if (folder / FILE_NAME).exists():
        raise UsageError(f"There is already an archive in {folder}; edit its {FILE_NAME} instead.")


def create_archive(folder: Path, options: InitOptions) -> None:
    folder = folder.absolute()
    refuse_existing(folder)
    if not options.tsa:
        raise UsageError("Name a time-stamp authority with --tsa URL, or practise with --sandbox.")
    source = _settings_text(folder, options)
    config = ArchiveConfig(
        folder, parse_settings(source, folder, os.environ), Clock(), options.sandbox
    )
    general = read_anchors(config.settings.trust)
    own_anchors.refuse_sandbox(general, config)
    for_tsas = own_anchors.read_new_anchors(options.trust_tsa, config)
    if not (general or for_tsas or config.settings.eu_trusted_lists):
        raise UsageError(
            "Name the root certificates of your TSA with --trust-tsa PATH, those of your TSA "
            "and signers alike with --trust PATH, or use --eu-trusted-lists."
        )
    repository = Repository(config)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        repository.database.migrate()
        store = repository.store_at(config.settings.store)
        if isinstance(store, FolderStore):
            store.root.mkdir(parents=True, exist_ok=True)
        prepare_store(store)
        policies.adopt_stored(repository)
        own_anchors.add(repository, for_tsas, [TrustPurpose.TIMESTAMPS])
        if options.sandbox:
            set_sandbox_clock(folder, Clock())
        # Last, so that an archive either exists whole or can be made again. It may hold secrets.
        write_durably(folder / FILE_NAME, [source.encode()], mode=0o600)
        sync_folder(folder)
    except OSError as error:
        raise UsageError(f"{error.filename} cannot be made ({error.strerror}).") from None
    finally:
        repository.close()


def set_sandbox_clock(folder: Path, clock: Clock) -> None:
    write_atomically(folder / SANDBOX_CLOCK, [f"{clock.as_text()}\n".encode()])


def _allowed_hosts(options: InitOptions) -> Sequence[str]:
    """Real files in a practice archive must not send it to real CAs, so it gets its TSAs' hosts."""
    if options.allow_hosts is not None:
        return options.allow_hosts
    if not options.sandbox:
        return ["public"]
    hosts = set()
    for url in options.tsa:
        with suppress(ValueError):  # the check of the settings names a malformed address
            hosts.add(urlsplit(url).hostname)
    return sorted(filter(None, hosts))


def _settings_text(folder: Path, options: InitOptions) -> str:
    def toml(value: str | Sequence[str]) -> str:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")

    def portable(path: Path) -> str:
        path = path.absolute()
        return str(path.relative_to(folder) if path.is_relative_to(folder) else path)

    template = Template(files(__package__).joinpath("preservation.toml.in").read_text())
    return template.substitute(
        trust=toml([portable(path) for path in options.trust]),
        eu_trusted_lists=json.dumps(options.eu_trusted_lists),
        allow_hosts=toml(_allowed_hosts(options)),
        renew_with=toml(options.renew_with),
        database=toml(options.database),
        store=toml(options.store),
        tsas="\n\n".join(f"[[tsa]]\nurl = {toml(url)}" for url in options.tsa),
    )
