"""A folder in an SMB share, through smbprotocol."""

from typing import Any

from fsspec.implementations.smb import SMBFileSystem

from preservation.archive.settings import SourceSettings
from preservation.basics.errors import UsageError
from preservation.worker.intake.sources.filesystems import library_timeout


def open_folder(source: SourceSettings) -> tuple[Any, str]:
    address = source.address
    if not address.path.strip("/"):
        raise UsageError("Its `url` names no share; write it as smb://user@host/share/folder.")
    share = _Share(
        address.host,
        address.port,
        address.username,
        address.password,
        timeout=library_timeout(source).total_seconds(),
        share_access="rwd",  # the default would lock a file against its owners
        register_session_retries=0,
    )
    return share, address.path.rstrip("/")


class _Share(SMBFileSystem):  # type: ignore[misc]
    def ls(self, path: str, detail: bool = True, **options: Any) -> Any:
        """Names alone, since one file whose details are denied would fail the whole folder."""
        return [{"name": name, "type": "unknown"} for name in super().ls(path, detail=False)]
