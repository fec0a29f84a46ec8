"""Certificates come from anyone, so they may send us only to allowed hosts."""

from ipaddress import ip_address

import pytest

from preservation.pki.http.client import ForbiddenError, Request, ServiceError, Web
from preservation.pki.http.hosts import HostRule
from tests.helpers.servers import serving

pytestmark = pytest.mark.quick


def fetch(allowed, url, **options):
    return Web(HostRule(allowed), {}).fetch(Request(url, **{"max_size": 100} | options))


def hello(_):
    return 200, {}, b"hello"


@pytest.mark.parametrize(
    "address",
    [
        *("127.0.0.1", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.7.7"),
        *("100.64.0.1", "224.0.0.1", "::1", "fe80::1", "fd00::1", "fec0::1", "::ffff:10.0.0.1"),
        *("64:ff9b::a00:1", "2002:a00:1::"),
    ],
)
def test_public_excludes_inner_addresses(address):
    assert not HostRule(["public"]).allows("ca.example", ip_address(address))


def test_names_wildcards_and_networks():
    rule = HostRule(["public", "*.Office.example", "10.1.0.0/16"])
    assert rule.allows("ca.example", ip_address("93.184.216.34"))
    assert rule.allows("pki.office.example", ip_address("192.168.1.1"))
    assert rule.allows("ca.example", ip_address("10.1.2.3"))
    assert not rule.allows("eviloffice.example", ip_address("10.2.0.1"))
    assert not HostRule(["127.0.0.1"]).could_allow("ocsp.example")


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_public_is_decided_after_resolving(host):
    with serving(hello) as server:
        url = f"http://{host}:{server.server_port}/"
        with pytest.raises(ForbiddenError, match="not an allowed host"):
            fetch(["public"], url)
        assert server.seen == []
        assert fetch(["127.0.0.1"], url) == b"hello"


@pytest.mark.parametrize("named", [False, True])
def test_a_redirect_is_held_to_the_rule_too(named):
    with (
        serving(hello, "127.0.0.2") as inner,
        serving(lambda _: (302, {"Location": inner.url}, b"")) as outer,
    ):
        with pytest.raises(ForbiddenError):
            fetch(["127.0.0.1"], outer.url, named=named)
        assert inner.seen == []
        assert fetch(["127.0.0.0/8"], outer.url, headers={"Authorization": "secret"}) == b"hello"
        assert "Authorization" not in inner.seen[0].headers


def test_a_service_from_the_settings_is_always_allowed():
    with serving(hello) as server:
        assert fetch(["public"], server.url, named=True) == b"hello"


def test_other_schemes_loops_and_floods_are_refused(tmp_path):
    with pytest.raises(ForbiddenError, match="not an HTTP address"):
        fetch(["*"], tmp_path.as_uri())
    with (
        serving(lambda _: (302, {"Location": "/"}, b"")) as server,
        pytest.raises(ServiceError, match="redirects"),
    ):
        fetch(["127.0.0.1"], server.url)
    with (
        serving(lambda _: (200, {}, bytes(101))) as server,
        pytest.raises(ServiceError, match="more than 100"),
    ):
        fetch(["127.0.0.1"], server.url)


def test_a_pass_contacts_no_ca_that_is_not_allowed(office, provider):
    office.configure(allow_hosts=["public"])
    office.add_samples()
    assert "127.0.0.1 is not an allowed host" in next(iter(office.run().problems))
    assert set(provider.requests) == {"tsa", "token"}
