"""Each setting, with its default and the values that it may have."""

import re
from dataclasses import fields
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from preservation import text
from preservation.archive.sources.address import FOLDER_SCHEMES, Address, parse_address
from preservation.basics.content import MAX_SIZE
from preservation.evidence.strategy import Strategy

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31536000}


def parse_duration(value: object) -> timedelta:
    if isinstance(value, timedelta):
        return value
    found = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)?\s*([a-z]+)", str(value).strip().lower())
    for unit, seconds in _SECONDS.items():
        if found and (found[2] == unit[0] or unit.startswith(found[2].removesuffix("s") or "?")):
            total = float(found[1] or 1) * seconds
            if total == 0:
                raise ValueError("it must be longer than zero")
            if total > 1000 * _SECONDS["year"]:
                raise ValueError("it must be at most 1000 years")
            return timedelta(seconds=total)
    raise ValueError('write a length of time with its unit, such as "30s", "12h" or "365d"')


def _at_least_a_day(value: timedelta) -> timedelta:
    if value < timedelta(days=1):
        raise ValueError('it must be at least a day; "m" is minutes, so write six months as "180d"')
    return value


def _rate(value: object) -> tuple[int, timedelta]:
    found = re.fullmatch(r"([1-9]\d{0,4})\s*(?:per|/)\s*(.+)", str(value).strip().lower())
    if not found:
        raise ValueError('write it as "20 per 20m" or "5 per second"')
    return int(found[1]), parse_duration(found[2])


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / Path(_path_or_url(str(path))).expanduser()


def _path_or_url(value: str) -> str:
    if "\0" in value:
        raise ValueError("it holds a null character")
    try:
        Path(value).expanduser()
    except RuntimeError:
        raise ValueError('there is no such home folder; write "~/folder" for your own') from None
    return value


def _secret_path_or_url(value: SecretStr) -> SecretStr:
    _path_or_url(value.get_secret_value())
    return value


def _http_url(url: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError("write an address that starts with http:// or https://")


def _protected_url(url: str) -> str:
    """Sign-in must not travel in the clear."""
    parts = urlsplit(_http_url(SecretStr(url)).get_secret_value())
    if parts.scheme != "https" and parts.hostname not in ("127.0.0.1", "::1", "localhost"):
        raise ValueError("write an address that starts with https://")
    return url


def _header_value(value: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[ -~]*", value.get_secret_value()):
        raise ValueError("a header holds one line of ASCII")
    return value


def _host_entry(entry: str) -> str:
    if not re.fullmatch(
        r"[\w.*-]+|[\d.]+/\d+|\[?[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*\]?(/\d+)?", entry
    ):
        raise ValueError(
            'write "public", a host name, an address or a network, with no port or URL'
        )
    return entry


def _lower_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _hyphenated(value: object) -> object:
    return re.sub(r"[ _]", "-", str(_lower_case(value))).replace("time-stamp", "timestamp")


def _hash_name(value: object) -> object:
    return re.sub(r"^sha-?3[-_]", "sha3_", str(_lower_case(value))).replace("-", "")


Duration = Annotated[timedelta, BeforeValidator(parse_duration)]
LocalPath = Annotated[Path, AfterValidator(_beside_settings)]
HttpUrl = Annotated[SecretStr, AfterValidator(_http_url)]


class _Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, hide_input_in_errors=True, str_strip_whitespace=True
    )


class TsaSettings(_Table):
    url: HttpUrl
    name: str = ""
    username: str | None = None
    password: SecretStr | None = None
    headers: dict[
        Annotated[str, Field(pattern=r"^[\w-]+$")],
        Annotated[SecretStr, AfterValidator(_header_value)],
    ] = {}
    client_certificate: LocalPath | None = None
    client_key: LocalPath | None = None
    client_key_password: SecretStr | None = None
    tls_ca: LocalPath | None = None
    policy: Annotated[str, Field(pattern=r"^[012](\.\d+)+$")] | None = None
    timeout: Duration = timedelta(seconds=30)
    rate_limit: Annotated[tuple[int, timedelta], BeforeValidator(_rate)] | None = None
    budget: Annotated[int, Field(ge=0)] | None = None
    budget_period: Annotated[
        Literal["day", "month", "year", "total"], BeforeValidator(_lower_case)
    ] = "month"
    price: Annotated[float, Field(ge=0)] | None = None

    @property
    def label(self) -> str:
        """Its name in the records. A URL's path may hold an account key, so only the host is used."""
        host = urlsplit(self.url.get_secret_value()).netloc.rpartition("@")[2]
        return text.printable(self.name or host)


class SourceSettings(_Table):
    url: SecretStr
    name: Annotated[str, AfterValidator(text.printable)] = ""
    password: SecretStr | None = None
    query: str | None = None
    folder: LocalPath | None = None  # where the query's paths start
    allow_unsigned: bool | None = None  # by default, as for inboxes
    tls_ca: LocalPath | None = None
    known_hosts: LocalPath | None = None
    private_key: LocalPath | None = None
    timeout: Duration = timedelta(minutes=1)
    time_limit: Duration = timedelta(minutes=30)

    @property
    def address(self) -> Address:
        password = self.password.get_secret_value() if self.password else None
        return parse_address(self.url.get_secret_value(), password)

    @model_validator(mode="after")
    def _be_a_query_or_a_folder(self) -> Self:
        address = self.address
        is_folder = address.scheme in FOLDER_SCHEMES
        options = {"endpoint", "region"} if address.scheme == "s3" else set()
        if is_folder and address.options.keys() - options:
            raise ValueError("after the ? of a folder's `url`, only S3 takes endpoint and region")
        if is_folder and bool(address.host) == (address.scheme == "file"):
            raise ValueError("its `url` needs a host, unless it is written as file:///folder")
        if is_folder and (self.query or self.folder):
            raise ValueError("`query` and `folder` are for a database, but its `url` is a folder")
        if not is_folder and not self.query:
            raise ValueError(
                "give a `query`, or a `url` that starts with s3://, https://, smb:// or sftp://"
            )
        return self


_Names = Annotated[list[str], BeforeValidator(_as_list)]


class OidcSettings(_Table):
    issuer: Annotated[str, AfterValidator(_protected_url)]
    client_id: str
    client_secret: SecretStr | None = None
    public_url: Annotated[str, AfterValidator(_protected_url)] | None = None
    scopes: _Names = ["profile", "email"]
    name_claim: str | None = None
    groups_claim: str = "groups"
    read_groups: _Names = []
    deposit_groups: _Names = []
    admin_groups: _Names = []
    tls_ca: LocalPath | None = None

    @model_validator(mode="after")
    def _let_someone_in(self) -> Self:
        if not (self.read_groups or self.deposit_groups or self.admin_groups):
            raise ValueError("name a group in `read_groups`, `deposit_groups` or `admin_groups`")
        return self


class Settings(_Table):
    tsa: list[TsaSettings] = []
    source: list[SourceSettings] = []
    trust: list[LocalPath] = []
    eu_trusted_lists: bool = False
    trusted_lists_url: HttpUrl = SecretStr("https://ec.europa.eu/tools/lotl/eu-lotl.xml")
    trusted_lists_folder: LocalPath | None = None
    trusted_lists_signers: list[LocalPath] = []
    trusted_lists_countries: list[str] = []
    qualified_tsa_only: bool = False
    allow_hosts: list[Annotated[str, AfterValidator(_host_entry)]] = ["public"]
    schedule: str = "1h"
    renew_before: Annotated[Duration, AfterValidator(_at_least_a_day)] = timedelta(days=365)
    digest: Annotated[
        Literal["sha256", "sha384", "sha512", "sha3_256", "sha3_384", "sha3_512"],
        BeforeValidator(_hash_name),
    ] = "sha512"
    renew_with: Annotated[
        Literal["document-timestamps", "evidence-records"], BeforeValidator(_hyphenated)
    ] = "document-timestamps"
    strict_revocation: bool = False
    two_providers: bool = False
    passwords_file: LocalPath | None = None
    supplied: list[LocalPath] = []
    replace_urls: dict[str, HttpUrl] = {}
    proxy: SecretStr | None = None
    database: Annotated[SecretStr, AfterValidator(_secret_path_or_url)] = SecretStr("archive.db")
    store: Annotated[str, AfterValidator(_path_or_url)] = "store"
    replica: Annotated[str, AfterValidator(_path_or_url)] | None = None
    fixity_period: Duration = timedelta(days=90)
    inboxes: list[LocalPath] = []
    inbox_settles_in: Duration = timedelta(minutes=1)
    inbox_allows_unsigned: bool = False
    export_to: LocalPath | None = None
    alerts: list[SecretStr] = []
    pass_overdue_after: Duration = timedelta(hours=26)
    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    concurrency: Annotated[int, Field(ge=1, le=64)] = 16
    cluster: bool = False
    batch_size: Annotated[int, Field(ge=1, le=10_000)] = 256
    document_timeout: Duration = timedelta(minutes=10)
    upload_limit: Annotated[ByteSize, Field(gt=0, le=MAX_SIZE)] = ByteSize(MAX_SIZE)
    oidc: OidcSettings | None = None

    @property
    def strategy(self) -> Strategy:
        return Strategy(**{field.name: getattr(self, field.name) for field in fields(Strategy)})

    @field_validator("cluster")
    @classmethod
    def _need_postgresql(cls, cluster: bool, info: ValidationInfo) -> bool:
        database = info.data.get("database")
        if cluster and database and not database.get_secret_value().startswith("postgres"):
            raise ValueError("several machines need PostgreSQL as the `database`")
        return cluster

    @model_validator(mode="after")
    def _name_each_tsa_once(self) -> Self:
        """Budgets and limits are kept by name, so two services on one host must not share one."""
        taken: set[str] = set()
        for number, tsa in enumerate(self.tsa, 1):
            if tsa.label in taken:
                self.tsa[number - 1] = tsa.model_copy(update={"name": f"{tsa.label} #{number}"})
            taken.add(tsa.label)
        return self

    @model_validator(mode="after")
    def _name_each_source_once(self) -> Self:
        """Alerts go by name. It is not taken from the URL, any part of which may be a secret."""
        for index, source in enumerate(self.source):
            if not source.name or source.name in (each.name for each in self.source[:index]):
                name = f"{source.name} #{index + 1}".strip()
                self.source[index] = source.model_copy(update={"name": name})
        return self
