"""HTTP with long-lived connections, bounded in size and time, to allowed hosts only."""

import ssl
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from pathlib import Path
from threading import Lock
from urllib.parse import SplitResult, unquote, urljoin, urlsplit, urlunsplit
from urllib.request import getproxies, proxy_bypass

import urllib3
from urllib3.exceptions import ConnectTimeoutError, HTTPError, ProtocolError, ReadTimeoutError

from preservation.basics.errors import PreservationError
from preservation.pki.http.connections import POOLS
from preservation.pki.http.hosts import HostRule, resolve
from preservation.text import printable

MAX_REDIRECTS = 5
_CONNECTIONS = 64


class ServiceError(PreservationError):
    """An outside service did not give what was asked. It may later."""

    def __init__(
        self, message: str, retry_after: str | None = None, *, served: bool = True
    ) -> None:
        super().__init__(message)
        self.retry_after = retry_after
        self.served = served  # False if the service surely did no work, and so charges nothing


class UnreachableError(ServiceError):
    """No answer came. The host's other services may work, unless it is the `dead_origin`."""

    def __init__(self, message: str, dead_origin: str | None = None) -> None:
        super().__init__(message, served=dead_origin is None)
        self.dead_origin = dead_origin  # no connection could be made to it


class ForbiddenError(ServiceError):
    """We may not, or cannot, go there. Asking again changes nothing."""


@dataclass(frozen=True)
class Tls:
    ca_file: Path | None = None
    certificate: Path | None = None
    key: Path | None = None
    key_password: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Request:
    url: str = field(repr=False)
    max_size: int
    body: bytes | None = None
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    timeout: float = 30
    named: bool = False  # the settings name this service, so the host rule does not apply
    tls: Tls = Tls()


def shown(url: str) -> str:
    """A URL without the parts that may hold a secret."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "a malformed URL"
    return printable(
        urlunsplit((parts.scheme, parts.netloc.rpartition("@")[2], parts.path, "", ""))
    )


def origin_of(url: str) -> str:
    """Its scheme, host and port, as written. It need not be well-formed."""
    return "/".join(url.split("/", 3)[:3])


def basic_credentials(url: str) -> str | None:
    parts = urlsplit(url)
    return f"{unquote(parts.username)}:{unquote(parts.password or '')}" if parts.username else None


class Web:
    def __init__(
        self, rule: HostRule, replacements: Mapping[str, str], proxy: str | None = None
    ) -> None:
        self._rule = rule
        self._replacements = sorted(replacements.items(), key=lambda pair: -len(pair[0]))
        self._proxy = proxy
        self._system_proxies = getproxies()
        self._managers: dict[tuple[str | None, Tls | None], urllib3.PoolManager] = {}
        self._lock = Lock()

    def fetch(self, request: Request) -> bytes:
        request = self._replaced(request)
        deadline = time.monotonic() + 4 * request.timeout
        for _ in range(MAX_REDIRECTS + 1):
            try:
                response = self._send(request)
                location = response.get_redirect_location()
                if not location:
                    return _read(response, request, deadline)
                response.close()
                request = _redirected(request, location, response.status)
            except (HTTPError, OSError) as error:
                was_connected = isinstance(error, (ReadTimeoutError, ProtocolError))
                raise UnreachableError(
                    f"{_host(request.url)} {_what_went_wrong(error)}",
                    None if was_connected else origin_of(request.url),
                ) from None
            except ValueError:
                raise ForbiddenError(f"{shown(request.url)} is not a usable address") from None
        raise ServiceError(f"{_host(request.url)} redirects more than {MAX_REDIRECTS} times")

    def close(self) -> None:
        for manager in self._managers.values():
            manager.clear()

    def _replaced(self, request: Request) -> Request:
        for old, new in self._replacements:
            if request.url.startswith(old):
                url = new if old == request.url else new + request.url.removeprefix(old)
                # What follows the prefix comes from a certificate, and must not change the host.
                return replace(request, url=url, named=_origin(url) == _origin(new))
        return request

    def _send(self, request: Request) -> urllib3.BaseHTTPResponse:
        parts = urlsplit(request.url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ForbiddenError(
                f"{shown(request.url)} is not an HTTP address; supply the data, "
                "or name another address under [replace_urls]"
            )
        host = parts.netloc.rpartition("@")[2]
        proxy = self._proxy_for(parts)
        addresses = self._addresses(parts.hostname, request.named, behind_proxy=bool(proxy))
        manager = self._manager(proxy, request.tls if parts.scheme == "https" else None)
        headers = {"Host": host, "User-Agent": "preservation", **request.headers}
        if proxy:
            url = parts._replace(netloc=host, fragment="").geturl()
            return _call(manager, url, headers, request)
        # We connect to the very address that was checked, so a second DNS answer cannot fool us.
        target = urlunsplit(("", "", parts.path or "/", parts.query, ""))
        options = {"server_hostname": parts.hostname} if parts.scheme == "https" else None
        for address in addresses:
            pool = manager.connection_from_host(address, parts.port, parts.scheme, options)
            try:
                return _call(pool, target, headers, request)
            except ConnectTimeoutError:  # which includes a refused connection
                if address == addresses[-1]:
                    raise
        raise AssertionError("there is always an address")

    def _addresses(self, host: str, named: bool, *, behind_proxy: bool) -> list[str]:
        if named:
            return [host]
        refusal = ForbiddenError(f"{printable(host)} is not an allowed host; see `allow_hosts`")
        if not self._rule.could_allow(host):
            raise refusal
        try:
            found = resolve(host)
        except OSError:
            if behind_proxy:  # in many offices only the proxy can resolve outside names
                return [host]
            raise
        allowed = [str(address) for address in found if self._rule.allows(host, address)]
        if not allowed or (behind_proxy and len(allowed) < len(found)):
            raise refusal
        return allowed

    def _proxy_for(self, parts: SplitResult) -> str | None:
        if self._proxy is not None:
            return self._proxy or None
        host = parts.hostname or ""
        proxy = self._system_proxies.get(parts.scheme)
        return proxy if proxy and not _is_loopback(host) and not proxy_bypass(host) else None

    def _manager(self, proxy: str | None, tls: Tls | None) -> urllib3.PoolManager:
        with self._lock:
            if (proxy, tls) not in self._managers:
                self._managers[proxy, tls] = _new_manager(proxy, tls)
            return self._managers[proxy, tls]


def _new_manager(proxy: str | None, tls: Tls | None) -> urllib3.PoolManager:
    context = _context(tls) if tls else None
    if proxy is None:
        manager = urllib3.PoolManager(maxsize=_CONNECTIONS, ssl_context=context)
    else:
        manager = urllib3.ProxyManager(
            shown(proxy),
            proxy_headers=urllib3.make_headers(proxy_basic_auth=basic_credentials(proxy)),
            maxsize=_CONNECTIONS,
            ssl_context=context,
        )
    manager.pool_classes_by_scheme = POOLS
    return manager


def _context(tls: Tls) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.certificate:
            context.load_cert_chain(tls.certificate, tls.key, tls.key_password or "")
    except OSError as error:
        raise ServiceError(
            f"the TLS files in the settings cannot be loaded ({error.strerror})"
        ) from None
    return context


def _call(
    sender: urllib3.PoolManager | urllib3.HTTPConnectionPool,
    target: str,
    headers: Mapping[str, str],
    request: Request,
) -> urllib3.BaseHTTPResponse:
    return sender.urlopen(
        "GET" if request.body is None else "POST",
        target,
        body=request.body,
        headers=headers,
        redirect=False,
        retries=False,  # a repeated request may be a second token
        timeout=request.timeout,
        preload_content=False,
        assert_same_host=False,
    )


def _read(response: urllib3.BaseHTTPResponse, request: Request, deadline: float) -> bytes:
    host = _host(request.url)
    if response.status != 200:
        response.close()
        hint = "; check the credentials" if response.status in (401, 403, 407) else ""
        message = f"{host} answered HTTP {response.status}{hint}"
        raise ServiceError(message, response.headers.get("Retry-After"), served=False)
    data = bytearray()
    while chunk := response.read1(1 << 16):
        data += chunk
        if len(data) > request.max_size:
            response.close()
            raise ServiceError(f"{host} sent more than {request.max_size:,} bytes, the limit")
        if time.monotonic() > deadline:
            response.close()
            raise UnreachableError(f"{host} answers too slowly")
    response.release_conn()
    return bytes(data)


def _redirected(request: Request, location: str, status: int) -> Request:
    url = urljoin(request.url, location)
    body = None if status == 303 else request.body
    if _origin(url) == _origin(request.url):
        return replace(request, url=url, body=body)
    # Credentials, and the trust in a service that the settings name, belong to one origin.
    headers = {key: value for key, value in request.headers.items() if key == "Content-Type"}
    tls = Tls(request.tls.ca_file)
    return replace(request, url=url, body=body, headers=headers, named=False, tls=tls)


def _origin(url: str) -> tuple[str, str]:
    parts = urlsplit(url)
    return parts.scheme, parts.netloc.rpartition("@")[2].lower()


def _host(url: str) -> str:
    return printable(_origin(url)[1])


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def _what_went_wrong(error: Exception) -> str:
    """In our own words: urllib3's messages quote whole URLs."""
    cause: BaseException = error
    while inner := cause.__cause__ or next((a for a in cause.args if isinstance(a, OSError)), None):
        cause = inner
    if isinstance(cause, ssl.SSLError):
        return f"failed the TLS handshake ({getattr(cause, 'verify_message', cause.reason)})"
    if isinstance(error, ReadTimeoutError) or isinstance(cause, TimeoutError):
        return "did not answer in time"
    if isinstance(error, ProtocolError):
        return "broke off the connection"
    via = " through the proxy" if isinstance(error, urllib3.exceptions.ProxyError) else ""
    return f"cannot be reached{via} ({getattr(cause, 'strerror', None) or type(cause).__name__})"
