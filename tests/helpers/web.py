"""`serve`, from the installed command, and ways to call it."""

import json
from contextlib import contextmanager

import httpx2
import urllib3
from lxml import html

HOSTILE = '<img src=x onerror="alert(1)">"\';.pdf'


@contextmanager
def served(office):
    with office.start("serve", "--port", "0") as server:
        try:
            yield json.loads(server.stderr.readline())["url"].rstrip("/")
        finally:
            server.terminate()
            logged = server.communicate(timeout=60)[1].splitlines()
            assert [line for line in logged if '"level": "info"' not in line] == []
    assert server.returncode == 0


def token(office, role):
    return office.cli("token", "create", f"{role}-1", "--role", role).stdout.strip()


def call(method, url, secret=None, **options):
    headers = {"Authorization": f"Bearer {secret}"} if secret else {}
    return urllib3.request(method, url, headers=headers, redirect=False, timeout=120, **options)


@contextmanager
def signed_in(url, secret):
    """A client with a session's cookie. Its `csrf_token` is that of the forms."""
    with httpx2.Client(base_url=url, timeout=120, trust_env=False) as client:
        assert client.post("/sign-in", data={"token": secret}).status_code == 303
        client.csrf_token = fields_of(client.get("/check"))["csrf_token"]
        yield client


def fields_of(response):
    """Those of the page's first form that posts a change."""
    [form, *_] = html.fromstring(response.text).xpath("//main//form[@method='post']")
    return dict(form.form_values())


def words_of(response):
    return " ".join(html.fromstring(response.text).find(".//main").text_content().split())
