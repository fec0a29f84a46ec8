"""A WebDAV collection, through webdav4."""

import ssl
from typing import Any
from urllib.parse import quote

from webdav4.fsspec import WebdavFileSystem

from preservation.archive.settings import SourceSettings
from preservation.archive.sources.address import WEBDAV_SCHEMES
from preservation.worker.intake.sources.filesystems import library_timeout


def open_folder(source: SourceSettings) -> tuple[Any, str]:
    address = source.address
    host = f"[{address.host}]" if ":" in address.host else address.host
    port = f":{address.port}" if address.port else ""
    filesystem = WebdavFileSystem(
        f"{WEBDAV_SCHEMES[address.scheme]}://{host}{port}",
        auth=(address.username, address.password or "") if address.username else None,
        verify=ssl.create_default_context(cafile=source.tls_ca),
        timeout=library_timeout(source).total_seconds(),
    )
    # webdav4 puts names into URLs as they are, which fails for those with ?, # or %.
    join = filesystem.client.join_url
    filesystem.client.join_url = lambda path, **options: join(quote(path), **options)
    return filesystem, address.path or "/"
