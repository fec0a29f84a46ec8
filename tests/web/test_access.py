"""Who may do what: roles, CSRF, limits, and sign-in through OpenID Connect."""

import socket
from contextlib import contextmanager
from urllib.parse import urlsplit

import httpx2
import pytest
from oidc_provider_mock import User, run_server_in_thread

from preservation.sandbox.samples import signed_pdf
from preservation.web.server import PAGES, make_app
from tests.helpers.browser import assert_usable, follow, press
from tests.helpers.web import call, fields_of, served, signed_in, token, words_of

PEOPLE = [
    User(sub="u-1", claims={"preferred_username": "anna", "groups": ["staff", "officers"]}),
    User(sub="u-2", claims={"email": "audit@example.org", "groups": "auditors"}),
    User(sub="u-3", claims={"preferred_username": "guest", "groups": ["staff"]}),
]


def page_routes(method, document):
    routes = [route for module in PAGES for route in module.router.routes]
    return [
        route.path.format(document=document, number=0, fingerprint="0" * 64)
        for route in routes
        if method in route.methods and not route.path.startswith("/sign-")
    ]


def test_only_healthz_is_open_and_each_route_holds_the_role_that_it_states(office):
    [document] = office.protected()
    secrets = {role: token(office, role) for role in ("read", "deposit", "admin")}
    stored = b"".join(file.read_bytes() for file in office.folder.glob("archive.db*"))
    assert secrets["read"].encode() not in stored
    with served(office) as url:
        assert call("GET", f"{url}/healthz").status == 200
        routes = [
            (method, path) for method in ("GET", "POST") for path in page_routes(method, document)
        ]
        routes += [("GET", "/metrics"), ("GET", "/api/v1/openapi.json")]
        api = call("GET", f"{url}/api/v1/openapi.json", secrets["read"]).json()["paths"]
        for template, operations in api.items():
            path = template.format(document=document, number=0, fingerprint="0" * 64)
            for method, operation in operations.items():
                routes.append((method.upper(), path))
                [[role]] = operation["security"][0].values()
                assert {"401", "403"} <= operation["responses"].keys()
                assert (
                    role != "read" or method == "get" or path.endswith(("check", "csv", "package"))
                )
                for lower in list(secrets)[: list(secrets).index(role)]:
                    assert call(method.upper(), url + path, secrets[lower]).status == 403, path
        assert len(routes) > 50
        for method, path in routes:
            for secret in (None, "prs_wrong"):
                response = call(method, url + path, secret)
                assert response.status == 401 and b"sample0" not in response.data, path

        with signed_in(url, secrets["read"]) as client:
            office.cli("token", "revoke", "read-1")
            assert client.get("/documents").status_code == 401
        assert call("GET", f"{url}/api/v1/documents", secrets["read"]).status == 401


def test_no_change_is_made_without_its_role_and_its_own_form(office):
    [document] = office.protected()
    admin, reader = token(office, "admin"), token(office, "read")
    hold = f"/selection?action=hold&document={document}"
    with served(office) as url, signed_in(url, admin) as own, signed_in(url, reader) as other:
        form = fields_of(own.get(hold)) | {"reason": "case 1"}
        events = office.json("audit")
        for path in [hold, *page_routes("POST", document)]:
            assert own.post(path, data=form | {"csrf_token": ""}).status_code == 403, path
            assert own.post(path, data=form | {"csrf_token": other.csrf_token}).status_code == 403
            assert (
                own.post(path, data=form, headers={"Sec-Fetch-Site": "same-site"}).status_code
                == 403
            )
            assert call("POST", url + path, admin, fields=form).status == 403
            if path not in ("/check", "/selection"):
                assert (
                    other.post(path, data=form | {"csrf_token": other.csrf_token}).status_code
                    == 403
                )
        assert own.post("/api/v1/selection/release", json={"where": {}}).status_code == 401
        assert "Dispose" not in words_of(other.get(f"/documents/{document}"))
        assert office.json("audit") == events
        assert own.post(hold, data=form).status_code == 303

        kept = dict(own.cookies)
        own.post("/sign-out")
        assert httpx2.get(url, cookies=kept, trust_env=False).status_code == 401
    assert [(each.actor, each.note) for each in office.events("hold")] == [
        ("token:admin-1", "case 1")
    ]


def test_a_filter_that_fits_other_documents_by_then_deletes_nothing(office):
    office.add_samples()
    path = "/selection?action=dispose&all=yes&search=sample"
    with served(office) as url, signed_in(url, token(office, "admin")) as client:
        form = fields_of(client.get(path)) | {"reason": "over"}
        office.add_samples()
        again = client.post(path, data=form, follow_redirects=True)
    assert "nothing was done" in words_of(again) and "2 documents" in words_of(again)
    assert len(office.documents()) == 2


def test_an_upload_over_the_limit_is_refused_before_it_is_read(office, sandbox):
    office.configure(upload_limit="100 kB")
    secret = token(office, "deposit")
    with served(office) as url, signed_in(url, secret) as client:
        cookie = "; ".join(f"{name}={value}" for name, value in client.cookies.items())
        for path, credential in [
            ("/api/v1/documents", f"Authorization: Bearer {secret}"),
            ("/api/v1/check", f"Authorization: Bearer {secret}"),
            ("/upload", f"Cookie: {cookie}"),
            ("/check", f"Cookie: {cookie}"),
            ("/sign-in", "Accept: text/html"),
        ]:
            with socket.create_connection(("127.0.0.1", urlsplit(url).port), 60) as connection:
                head = f"POST {path} HTTP/1.1\r\nHost: x\r\n{credential}\r\nContent-Length: 2000000"
                connection.sendall(f"{head}\r\n\r\n".encode())  # and not a byte of the body
                assert connection.recv(12) == b"HTTP/1.1 413", path
        of_unknown_length = iter([b"%PDF-" + bytes(100_000)])
        assert call("POST", f"{url}/api/v1/documents", secret, body=of_unknown_length).status == 413

        files = [("file", (f"{n}.pdf", signed_pdf(sandbox, "B-T", n))) for n in "ab"]
        without_script = client.post("/upload", data={"csrf_token": client.csrf_token}, files=files)
    assert words_of(without_script).count("added") == len(office.documents()) == 2


def test_the_limit_holds_on_every_route_of_the_api_that_takes_a_body(office):
    office.configure(upload_limit="100 kB")
    [document], secret = office.add_samples(), token(office, "admin")
    with office.repository() as repository:
        described = make_app(repository).openapi()["paths"]
    routes = [
        (method.upper(), path.replace("{document}", document))
        for path, methods in described.items()
        for method, operation in methods.items()
        if "requestBody" in operation
    ]
    assert {"supplied", "evidence-record", "password"} <= {p.split("/")[-1] for _, p in routes}
    with served(office) as url:
        for method, path in routes:
            for body in (bytes(100_001), iter([bytes(100_001)])):
                assert call(method, url + path, secret, body=body).status == 413, path


@contextmanager
def identity_provider(office):
    with run_server_in_thread(user_claims=PEOPLE, require_nonce=True) as server:
        issuer = f"http://127.0.0.1:{server.server_port}"
        groups = {"read_groups": "auditors", "admin_groups": ["officers"]}
        office.configure(
            oidc={"issuer": issuer, "client_id": "a", "client_secret": "hush", **groups}
        )
        yield


def test_people_sign_in_with_their_own_accounts_and_the_ledger_names_them(office, browser):
    [document] = office.add_samples()
    with identity_provider(office), served(office) as url:
        browser.goto(f"{url}/documents/{document}")
        assert_usable(browser, "sign-in-provider")
        follow(browser, "Sign in with your account")
        press(browser, "u-1")
        follow(browser, "Hold")
        browser.get_by_label("Reason").fill("case 1")
        press(browser, "Hold")
        press(browser, "Sign out")

        follow(browser, "Sign in with your account")
        press(browser, "u-2")
        assert "audit@example.org" in browser.inner_text("header")
        assert browser.goto(f"{url}/selection?action=release&document={document}").status == 403
        assert_usable(browser, "problem")
        press(browser, "Sign out")

        follow(browser, "Sign in with your account")
        press(browser, "u-3")
        assert "guest is in no group" in browser.inner_text("main")
        assert browser.goto(url).status == 401
    events = office.json("audit", "--actor", "user:")
    assert [(each["actor"], each["outcome"], each["detail"].get("subject")) for each in events] == [
        ("user:anna", "signed in", "u-1"),
        ("user:anna", "placed", None),
        ("user:audit@example.org", "signed in", "u-2"),
    ]


def test_an_answer_counts_once_and_only_in_the_browser_that_asked(office):
    def client():
        return httpx2.Client(base_url=url, trust_env=False)

    def answer_for(asker):
        asked = asker.get("/sign-in/provider", params={"destination": "//elsewhere.example"})
        return asker.post(asked.headers["Location"], data={"sub": "u-1"}).headers["Location"]

    with identity_provider(office), served(office) as url, client() as own, client() as other:
        answer = answer_for(own)
        assert "another browser" in words_of(other.get(answer))
        others_state = httpx2.URL(answer_for(other)).params["state"]
        assert "another sign-in" in words_of(other.get(answer))
        with_own_state = httpx2.URL(answer_for(own)).copy_set_param("state", others_state)
        assert "is refused" in words_of(other.get(with_own_state))
        assert other.get("/").status_code == 401

        answer, attempt = answer_for(own), dict(own.cookies)
        assert own.get(answer).headers["Location"] == "/" and own.get("/").status_code == 200
        assert "is refused" in words_of(httpx2.get(answer, cookies=attempt, trust_env=False))


def test_tokens_still_work_while_the_identity_provider_is_down(office):
    with identity_provider(office):
        pass
    with served(office) as url, signed_in(url, token(office, "read")) as client:
        assert "does not answer" in words_of(client.get("/sign-in/provider"))
        assert client.get("/").status_code == 200


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"issuer": "http://login.example.org", "read_groups": ["a"]}, "https://"),
        ({"issuer": "https://login.example.org"}, "name a group"),
        ({"issuer": "https://login.example.org", "admin_group": "a"}, "is it `admin_groups`?"),
    ],
)
def test_wrong_sign_in_settings_are_named_without_the_secret(office, table, words):
    office.configure(oidc={"client_id": "a", "client_secret": "hush", **table})
    refused = office.cli("status", expect=2).stderr
    assert words in refused and "hush" not in refused
