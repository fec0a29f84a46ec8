"""A prefix in an S3-compatible bucket, through obstore."""

import os
from typing import Any

from obstore.fsspec import FsspecStore

from preservation.archive.settings import SourceSettings
from preservation.archive.store.s3 import check_environment
from preservation.worker.intake.sources.filesystems import library_timeout


def open_folder(source: SourceSettings) -> tuple[Any, str]:
    check_environment()
    address = source.address
    config: Any = dict(address.options)
    if address.username:
        config |= {"access_key_id": address.username, "secret_access_key": address.password or ""}
    client: Any = {"timeout": library_timeout(source)}
    # Once it is given options, obstore no longer reads this variable.
    allows_http = os.environ.get("AWS_ALLOW_HTTP", "").lower() in ("1", "true", "on", "yes", "y")
    if allows_http or config.get("endpoint", "").startswith("http://"):
        client["allow_http"] = True
    bucket = _Bucket("s3", config=config, client_options=client, retry_config={"max_retries": 2})
    return bucket, address.host + address.path.rstrip("/")


class _Bucket(FsspecStore):
    async def _ls(self, path: str, detail: bool = True, **options: Any) -> Any:
        """S3 has no folders, so one without files is empty rather than absent."""
        try:
            return await super()._ls(path, detail=True)
        except FileNotFoundError as error:
            if error.args != (path.partition("/")[2],):  # the server's own: no such bucket
                raise
            return []
