"""WsgiDAV on loopback."""

from contextlib import contextmanager
from threading import Thread
from types import SimpleNamespace

from cheroot.wsgi import Server
from wsgidav.wsgidav_app import WsgiDAVApp


@contextmanager
def serving_webdav(folder):
    """Requests are kept in `seen`. Each goes to `before` first, which may return a status."""
    application = WsgiDAVApp(
        {
            "provider_mapping": {"/share": str(folder)},
            "simple_dc": {"user_mapping": {"*": {"clerk": {"password": "hunter2/@"}}}},
            "http_authenticator": {"accept_digest": False, "default_to_digest": False},
            "verbose": 0,
            "logging": {"enable": False},
        }
    )
    share = SimpleNamespace(seen=[], before=lambda method, path: None)

    def answer(environment, start):
        share.seen.append((environment["REQUEST_METHOD"], environment["PATH_INFO"]))
        if status := share.before(*share.seen[-1]):
            start(status, [("Content-Length", "0")])
            return []
        return application(environment, start)

    server = Server(("127.0.0.1", 0), answer)
    server.prepare()
    share.url = f"http://clerk:hunter2%2F%40@127.0.0.1:{server.bind_addr[1]}/share"
    Thread(target=server.serve, daemon=True).start()
    try:
        yield share
    finally:
        server.stop()
