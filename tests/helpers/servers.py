"""A small HTTP server on loopback, for what the sandbox does not do: redirects, proxies, hooks."""

import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread


@contextmanager
def serving(answer, host="127.0.0.1", tls=None):
    """`answer` takes the request and gives status, headers and body, or None to hang up.

    Requests are kept in `seen`.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.seen.append(self)
            if (reply := answer(self)) is None:
                return
            status, headers, body = reply
            self.send_response(status)
            for key, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(key, str(value))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_PUT = do_DELETE = do_GET  # noqa: N815

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((host, 0), Handler) as server:
        server.handle_error = lambda *_: None
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.seen = []
        server.url = f"http{'s' if tls else ''}://{host}:{server.server_port}"
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def forward(url, body):
    assert url.startswith("http://127.0.0.1:")
    with urllib.request.urlopen(url, body or None) as response:
        return 200, {}, response.read()
