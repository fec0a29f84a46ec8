"""The `url` of a [[source]], and how its secrets are kept out of messages."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, quote, quote_plus, unquote, urlsplit

WEBDAV_SCHEMES = {
    **dict.fromkeys(("http", "dav", "webdav"), "http"),
    **dict.fromkeys(("https", "davs", "webdavs"), "https"),
}
FOLDER_SCHEMES = {"s3", "smb", "sftp", "file", *WEBDAV_SCHEMES}

_SECRET_OPTION = re.compile("pass|pwd|secret|token|key|sig|odbc_connect", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Address:
    scheme: str
    host: str
    port: int | None
    path: str
    username: str | None
    password: str | None
    options: dict[str, str] = field(default_factory=dict)

    @property
    def place(self) -> tuple[object, ...]:
        """What stays the same when a secret is changed."""
        options = sorted(each for each in self.options.items() if not _is_secret(each[0]))
        return self.scheme, self.host, self.port, self.path, self.username, options

    def without_secrets(self, message: str) -> str:
        """For what a driver or a server says, since either may quote what it was given."""
        secrets = [self.password, *(v for key, v in self.options.items() if _is_secret(key))]
        spellings = {
            spelling
            for each in filter(None, secrets)
            for spelling in (each, quote(each, safe=""), quote_plus(each), repr(each)[1:-1])
        }
        for spelling in sorted(spellings, key=len, reverse=True):
            message = message.replace(spelling, "***")
        return re.sub(r"[\w+]+://[^\s'\"]+", "...", message)


def parse_address(url: str, password: str | None = None) -> Address:
    """Raises ValueError, which never repeats the URL."""
    found = re.fullmatch(r"[A-Za-z][\w+]*://([^/?#]*)(.*)", url)
    if not found or not url.isprintable():
        raise ValueError("write an address such as postgresql://host/name or s3://bucket/folder")
    authority, rest = found.groups()
    # Otherwise a part of the password would be taken for the host, and shown in errors.
    if authority and (authority.count("@") > 1 or "@" in rest or "#" in rest):
        raise ValueError("write @ as %40 and # as %23, and in a password / as %2F and ? as %3F")
    try:
        parts = urlsplit(f"//{authority}{rest}")
        port = parts.port
    except ValueError:
        raise ValueError("its host or port cannot be read") from None
    return Address(
        url.partition(":")[0].lower(),
        parts.hostname or "",
        port,
        unquote(parts.path),
        parts.username and unquote(parts.username),
        password or (parts.password and unquote(parts.password)),
        dict(parse_qsl(parts.query)),
    )


def _is_secret(option: str) -> bool:
    return bool(_SECRET_OPTION.search(option))
