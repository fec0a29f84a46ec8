"""An anchor vouches only for what it was trusted for."""

import pytest

from preservation.evidence.certificates.paths import Trust
from preservation.evidence.terms import TrustPurpose
from preservation.evidence.trusted_lists.listing import (
    Listing,
    Period,
    Service,
    ServiceKind,
    write_index,
)
from preservation.x509.certificate import read_certificate
from tests.helpers.evidence import check_with

pytestmark = pytest.mark.quick

ROLES = [("signer", "signers", "timestamps"), ("TSA", "timestamps", "signers")]


def trusting(**purposes):
    return Trust(
        limited={
            read_certificate(identity.der): frozenset([TrustPurpose(purpose)])
            for purpose, identity in purposes.items()
        }
    )


def fault_of(sandbox, leaf, role, trust, data):
    return check_with(sandbox, leaf, trust, data, role).fault


@pytest.mark.parametrize("height", [0, 1, 2], ids=["itself", "its CA", "its root"])
@pytest.mark.parametrize(("role", "right", "wrong"), ROLES)
def test_an_anchor_serves_its_own_purpose_only(sandbox, provider, role, right, wrong, height):
    leaf = provider.issue("Leaf", role.lower())
    data = [provider.ca.der, provider.crl(provider.ca), provider.crl(provider.root)]
    anchor = leaf.chain[height]

    assert fault_of(sandbox, leaf, role, trusting(**{right: anchor}), data) is None
    for other in (wrong, "ocsp"):
        fault = fault_of(sandbox, leaf, role, trusting(**{other: anchor}), data)
        assert fault.indication == "NO_CERTIFICATE_CHAIN_FOUND"
        assert f"is trusted, but for another purpose ({other})" in fault.sentence
        assert f"`trust add FILE --for {right}`" in fault.sentence


@pytest.mark.parametrize(("role", "right", "wrong"), ROLES)
def test_a_cross_certificate_carries_the_purpose_of_its_issuer(
    sandbox, provider, role, right, wrong
):
    bridge = provider.issue("Bridge", "root")
    name = read_certificate(provider.root.der).name
    cross = provider.issue(name, "ca", issuer=bridge, key=provider.root.key)
    leaf = provider.issue("Leaf", role.lower())
    data = [provider.ca.der, cross.der, *map(provider.crl, (provider.ca, provider.root, bridge))]

    assert (
        "another purpose"
        in fault_of(sandbox, leaf, role, trusting(**{wrong: bridge}), data).sentence
    )
    both = trusting(**{right: bridge, wrong: provider.root})
    assert fault_of(sandbox, leaf, role, both, data) is None


@pytest.mark.parametrize(("role", "right", "wrong"), ROLES)
def test_a_crl_signer_under_a_root_for_another_purpose_clears_nothing(
    sandbox, provider, role, right, wrong
):
    other = provider.issue("Other root", "root")
    name = read_certificate(provider.ca.der).name
    leaf = provider.issue("Leaf", role.lower())
    trust = trusting(**{right: provider.root, wrong: other})

    def fault_with_a_signer_under(root):
        signer = provider.issue(name, "ca", issuer=root)
        data = [provider.ca.der, signer.der, *map(provider.crl, (signer, provider.root, other))]
        return fault_of(sandbox, leaf, role, trust, data)

    assert fault_with_a_signer_under(provider.root) is None
    assert fault_with_a_signer_under(other).indication == "TRY_LATER"


@pytest.mark.parametrize("listed_as", [ServiceKind.CA, ServiceKind.TSA])
def test_a_trusted_list_beside_an_anchor_counts_for_its_own_kind_only(sandbox, provider, listed_as):
    root = read_certificate(provider.root.der)
    period = Period(root.not_before, listed_as, "granted", accepted=True, qualified=False)
    trust = trusting(signers=provider.root)
    trust.listing = Listing([write_index([Service("ZZ", "Provider", root, [period])])])
    data = [provider.ca.der, provider.crl(provider.ca), provider.crl(provider.root)]
    fault = fault_of(sandbox, provider.tsa, "TSA", trust, data)
    assert fault is None if listed_as is ServiceKind.TSA else "another purpose" in fault.sentence


def test_a_change_of_purpose_is_a_change_of_trust(provider):
    root = read_certificate(provider.root.der)
    kinds = [Trust([root]), *(trusting(**{each.value: provider.root}) for each in TrustPurpose)]
    assert len({each.fingerprint for each in kinds}) == len(kinds)
    assert [list(each) for each in kinds] == [[root]] * len(kinds)
    assert [each.purposes_of(root) for each in kinds[:2]] == [set(TrustPurpose), {"signers"}]
