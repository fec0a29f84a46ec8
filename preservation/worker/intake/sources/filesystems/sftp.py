"""A folder on an SFTP server, through Paramiko."""

from pathlib import Path
from typing import Any

import paramiko
from fsspec.implementations.sftp import SFTPFileSystem

from preservation.archive.settings import SourceSettings
from preservation.basics.errors import UsageError
from preservation.worker.intake.sources.filesystems import library_timeout


def open_folder(source: SourceSettings) -> tuple[Any, str]:
    return _Server(source.address.host, source=source), source.address.path or "/"


class _Server(SFTPFileSystem):  # type: ignore[misc]
    def _connect(self) -> None:
        """fsspec's own would give the password to any server that answers."""
        source: SourceSettings = self.ssh_kwargs["source"]
        address = source.address
        self.client = paramiko.SSHClient()
        known_hosts = source.known_hosts or Path("~/.ssh/known_hosts").expanduser()
        if known_hosts.is_file():
            self.client.load_system_host_keys(str(known_hosts))
        self.client.set_missing_host_key_policy(_RefuseUnknownHost(known_hosts))
        self.client.connect(
            address.host,
            address.port or 22,
            address.username,
            address.password,
            key_filename=source.private_key and str(source.private_key),
            timeout=library_timeout(source).total_seconds(),
            allow_agent=False,
            look_for_keys=False,
        )
        self.ftp = self.client.open_sftp()


class _RefuseUnknownHost(paramiko.MissingHostKeyPolicy):  # type: ignore[misc]
    def __init__(self, known_hosts: Path) -> None:
        self._known_hosts = known_hosts

    def missing_host_key(self, client: Any, hostname: str, key: Any) -> None:
        raise UsageError(
            f"The server's key {key.fingerprint} is not in {self._known_hosts}; check it with the "
            "server's owner, and add it with ssh-keyscan."
        )
