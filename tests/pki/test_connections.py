"""A kept-alive connection that the server drops is tried again once, and nothing else is."""

import socket
from contextlib import closing, contextmanager, suppress
from threading import Thread

import pytest

from preservation.pki.http.client import Request, UnreachableError, Web
from preservation.pki.http.hosts import HostRule

pytestmark = pytest.mark.quick

ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


@contextmanager
def dropping(*answers_per_connection):
    """Each connection gets so many answers, and is dropped at the next request."""
    seen = []

    def serve():
        with suppress(OSError):
            for number, count in enumerate([*answers_per_connection, 0, 0]):
                with listener.accept()[0] as connection, connection.makefile("rb") as lines:
                    for turn in range(count + 1):
                        while (line := lines.readline()) not in (b"\r\n", b""):
                            pass
                        if not line:
                            break
                        seen.append(number)
                        connection.sendall(ANSWER if turn < count else b"")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        Thread(target=serve, daemon=True).start()
        request = Request(f"http://127.0.0.1:{listener.getsockname()[1]}/", 100, b"")
        with closing(Web(HostRule(["127.0.0.1"]), {})) as web:
            yield lambda: web.fetch(request), seen


def test_a_dropped_connection_is_no_outage():
    with dropping(1, 1) as (fetch, seen):
        assert [fetch(), fetch()] == [b"ok", b"ok"]
        assert seen == [0, 0, 1]


def test_it_is_tried_again_only_once():
    with dropping(1) as (fetch, seen):
        fetch()
        with pytest.raises(UnreachableError, match="broke off"):
            fetch()
        assert seen == [0, 0, 1]


def test_a_new_connection_that_breaks_is_not_tried_again():
    with dropping() as (fetch, seen):
        with pytest.raises(UnreachableError, match="broke off"):
            fetch()
        assert seen == [0]
