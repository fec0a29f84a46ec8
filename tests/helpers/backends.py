"""A real PostgreSQL and moto's S3 server, each on loopback."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from threading import Thread

import psycopg
import urllib3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server


def postgres_programs():
    """Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default="initdb"
    )
    return Path(found).resolve().parent


def run_postgres_client(program, url, *arguments):
    subprocess.run([postgres_programs() / program, f"--dbname={url}", *arguments], check=True)


def make_database(url, encoding="UTF8"):
    """An empty one, in place of any that is there."""
    server, _, name = url.rpartition("/")
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
        connection.execute(
            f"CREATE DATABASE {name} TEMPLATE template0 ENCODING {encoding} LOCALE 'C'"
        )


class Postgres:
    def __init__(self, folder, fsync):
        self._fsync = fsync
        self._data = folder / "data"
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(folder, self._user)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        self._run("initdb", "--username=tests", "--auth=trust", "--encoding=UTF8", "--no-sync")

    def control(self, verb):
        settings = f"-c fsync={self._fsync} -c timezone=Pacific/Auckland"
        options = f"-p {self._port} -h 127.0.0.1 -k '' {settings}"
        self._run(
            "pg_ctl", verb, "--wait", "--mode=immediate", f"--log={self._data}/log", "-o", options
        )

    def new_database(self, encoding="UTF8"):
        url = f"postgresql://tests:hunter2@127.0.0.1:{self._port}/archive_{secrets.token_hex(6)}"
        make_database(url, encoding)
        return url

    def _run(self, program, *arguments):
        command = [postgres_programs() / program, "-D", self._data, *arguments]
        subprocess.run(command, user=self._user, cwd="/", check=True, stdout=subprocess.DEVNULL)


@contextmanager
def running_postgres(fsync=False):
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder), fsync)
        server.control("start")
        try:
            yield server
        finally:
            server.control("stop")


class _Quiet(WSGIRequestHandler):
    def log(self, *_):
        pass


@contextmanager
def counting_s3(bucket, rewrite=lambda request: None):
    """Its endpoint, and how many bytes of each path it has sent. `rewrite` sees each request first."""
    moto, downloaded = DomainDispatcherApplication(create_backend_app), Counter()

    def application(request, start_response):
        rewrite(request)
        for chunk in moto(request, start_response):
            downloaded[request["PATH_INFO"]] += len(chunk) * (request["REQUEST_METHOD"] == "GET")
            yield chunk

    server = make_server("127.0.0.1", 0, application, threaded=True, request_handler=_Quiet)
    Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.server_port}"
    try:
        assert urllib3.request("PUT", f"{endpoint}/{bucket}", timeout=60).status == 200
        yield endpoint, downloaded
    finally:
        server.shutdown()


def s3_environment(endpoint):
    """With credentials of its own, so that no client goes looking for others."""
    return {
        "AWS_ENDPOINT": endpoint,
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
    }


def use_s3(monkeypatch, endpoint):
    for name, value in s3_environment(endpoint).items():
        monkeypatch.setenv(name, value)
