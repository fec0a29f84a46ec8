"""Connection pools that get over a kept-alive connection which the server has dropped.

A server or firewall may drop an idle connection without a word, or just as it is used again. That
says nothing about the service, so the request goes out once more. No other failure is repeated.
"""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from urllib3 import BaseHTTPResponse, HTTPConnectionPool, HTTPResponse, HTTPSConnectionPool
from urllib3.connection import HTTPConnection, HTTPSConnection
from urllib3.exceptions import ProtocolError


class _DroppedError(Exception):
    pass


class _Connection(HTTPConnection):
    _has_served = False

    def close(self) -> None:
        self._has_served = False
        super().close()

    def request(self, *arguments: Any, **options: Any) -> None:
        with self._noticing_a_drop():
            super().request(*arguments, **options)

    def getresponse(self) -> HTTPResponse:  # type: ignore[override]
        with self._noticing_a_drop():
            response = super().getresponse()
        self._has_served = self.sock is not None
        return response

    @contextmanager
    def _noticing_a_drop(self) -> Iterator[None]:
        was_kept_alive = self._has_served
        try:
            yield
        except (ConnectionError, ssl.SSLEOFError, ssl.SSLZeroReturnError) as error:
            if was_kept_alive:
                raise _DroppedError from error
            raise


class _TlsConnection(_Connection, HTTPSConnection):
    pass


class _Pool(HTTPConnectionPool):
    ConnectionCls = _Connection

    def urlopen(self, *arguments: Any, **options: Any) -> BaseHTTPResponse:
        try:
            return super().urlopen(*arguments, **options)
        except _DroppedError:
            pass  # the pool has put an empty place on top, so the next connection is a new one
        try:
            return super().urlopen(*arguments, **options)
        except _DroppedError as error:
            raise ProtocolError("Connection aborted.") from error


class _TlsPool(_Pool, HTTPSConnectionPool):
    ConnectionCls = _TlsConnection


POOLS = {"http": _Pool, "https": _TlsPool}
