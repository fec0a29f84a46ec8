"""The providers' services over HTTP, on loopback: /PROVIDER/tsa, and /PROVIDER/SERVICE/CA."""

import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Lock, Thread
from typing import Any
from urllib.parse import urlsplit

from preservation.sandbox.provider import Provider
from preservation.sandbox.tokens import TsaFault
from preservation.sandbox.tsa import granted, refused


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, providers: Mapping[str, Provider]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.providers = providers
        self.counting = Lock()
        self.url = f"http://127.0.0.1:{self.server_port}"
        Thread(target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()

    def server_bind(self) -> None:
        """Without the base class's look-up of its own name."""
        self.socket.bind(self.server_address)
        self.server_port = self.socket.getsockname()[1]

    def handle_error(self, *_: Any) -> None:
        """A client that hangs up is no news."""

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    wbufsize = -1
    server: Server

    def do_GET(self) -> None:
        self._serve(b"")

    def do_POST(self) -> None:
        self._serve(self.rfile.read(int(self.headers.get("Content-Length", 0))))

    def log_message(self, *_: Any) -> None:
        pass

    def _serve(self, body: bytes) -> None:
        try:
            name, service, *rest = urlsplit(self.path).path.strip("/").split("/")
            provider = self.server.providers[name]
            self._count(provider, service)
            if service == "tsa":
                self._time_stamp(provider, body)
            else:
                self._ca_service(provider, service, int(rest[0]), body)
        except (LookupError, ValueError, StopIteration):
            self._reply(b"no such service", "text/plain", 404)

    def _ca_service(self, provider: Provider, service: str, serial: int, body: bytes) -> None:
        issuer, behaviour = provider.authority(serial), provider.behaviour
        is_down = {
            "ocsp": behaviour.ocsp_down,
            "crl": behaviour.crl_down,
            "delta": behaviour.delta_down,
            "issuer": behaviour.issuer_down,
        }
        if is_down[service]:
            self._reply(b"out of order", "text/plain", 503)
        elif service == "ocsp":
            self._reply(provider.ocsp(issuer, body), "application/ocsp-response")
        elif service == "crl":
            self._reply(provider.crl(issuer), "application/pkix-crl")
        elif service == "delta":
            self._reply(provider.delta_crl(issuer), "application/pkix-crl")
        else:
            self._reply(provider.issuer_file(issuer), "application/pkix-cert")

    def _time_stamp(self, provider: Provider, query: bytes) -> None:
        behaviour, kind = provider.behaviour, "application/timestamp-reply"
        time.sleep(behaviour.tsa_delay)
        if any(self.headers.get(key) != value for key, value in behaviour.tsa_headers.items()):
            self._reply(b"who are you?", "text/plain", 401)
        elif behaviour.tsa_fault is TsaFault.DOWN:
            self.close_connection = True
            with suppress(OSError):
                self.connection.shutdown(socket.SHUT_RDWR)
        elif behaviour.tsa_fault is TsaFault.HTML:
            self._reply(b"<html><body>Down for maintenance</body></html>", "text/html")
        elif behaviour.tsa_fault is TsaFault.BUSY:
            self._reply(b"slow down", "text/plain", 429, {"Retry-After": "3600"})
        elif behaviour.tsa_fault is TsaFault.REFUSES:
            self._reply(refused("no credit left"), kind)
        elif behaviour.tsa_fault is TsaFault.REFUSES_ODDLY:
            self._reply(refused("try later", 3, 25), kind)
        else:
            self._count(provider, "token")
            reply = granted(provider.token(query))
            self._reply(behaviour.tsa_rewrites(reply) if behaviour.tsa_rewrites else reply, kind)

    def _count(self, provider: Provider, what: str) -> None:
        with self.server.counting:
            provider.requests[what] += 1

    def _reply(
        self, body: bytes, kind: str, status: int = 200, headers: Mapping[str, str] | None = None
    ) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        for key, value in (headers or {}).items():
            self.send_header(key, value)
        self.end_headers()
        self.wfile.write(body)
