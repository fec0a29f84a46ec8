"""Certificates, CRLs and OCSP responses. An input is a certificate, and then its validation data."""

from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_network

from cryptography import x509

from fuzzing.der_mutator import mutate_der
from fuzzing.harness import JUDGED_AT, MADE_AT, Harness, trusting_roots
from preservation.basics.errors import UnreadableError
from preservation.evidence.certificates.chain import check_certificate
from preservation.evidence.check import Use, ValidationContext, ValidationPool
from preservation.evidence.model import read_item
from preservation.sandbox.ca import Quirk, make_bundle
from preservation.sandbox.certificates import Identity, Suite
from preservation.sandbox.provider import Provider
from preservation.sandbox.world import Sandbox
from preservation.x509 import der
from preservation.x509.certificate import read_certificates
from preservation.x509.encoding import octets, oid, sequence

_POLICY = x509.ObjectIdentifier("2.999.1")


def run(data: bytes) -> bool:
    leaves = read_certificates(data)
    with der.reading("The input"):
        values = der.split(data)
    items = []
    for value in values[1:]:
        with suppress(UnreadableError):
            items.append(read_item(value))
    rules = trusting_roots(items)
    context = ValidationContext(ValidationPool({}, items), rules, JUDGED_AT, lambda _: None)
    uses = Use("signer", None), Use("TSA", MADE_AT, MADE_AT)
    checks = [check_certificate(leaf, use, context) for leaf in leaves[:1] for use in uses]
    return any(not each.faults for each in checks)


def seeds(sandbox: Sandbox) -> Iterator[bytes]:
    suites = Suite(), Suite("rsa2048"), Suite("rsa2048", "sha384", pss=True)
    for number, suite in enumerate(suites):
        provider = sandbox.provider(f"suite{number}")
        provider.suite = suite
        provider.roll_over()
        yield _with_responses(provider, provider.tsa)
        yield _with_crls(provider, provider.issue("Ånn Signer"))

    provider = sandbox.provider()
    yield make_bundle([each.der for each in provider.tsa.chain])
    yield _with_crls(provider, _constrained_signer(provider))
    yield from _revoked(provider)


def _with_responses(provider: Provider, leaf: Identity) -> bytes:
    responses = [provider.ocsp_for(each) for each in leaf.chain[:-1]]
    return b"".join([*(each.der for each in leaf.chain), *responses])


def _with_crls(provider: Provider, leaf: Identity) -> bytes:
    return b"".join([*(each.der for each in leaf.chain), *map(provider.crl, leaf.chain[1:])])


def _constrained_signer(provider: Provider) -> Identity:
    notice = x509.UserNotice(x509.NoticeReference("Sandbox", [1]), "For practice")
    policies = x509.CertificatePolicies([x509.PolicyInformation(_POLICY, [notice])]), False
    permitted = [x509.DNSName("example.org"), x509.RFC822Name("example.org")]
    excluded = [
        x509.DirectoryName(provider.root.certificate.subject),
        x509.IPAddress(ip_network("192.0.2.0/24")),
        x509.UniformResourceIdentifier(".example.net"),
    ]
    constraints = [
        (x509.NameConstraints(permitted, excluded), True),
        (x509.PolicyConstraints(0, 1), True),
        (x509.InhibitAnyPolicy(1), True),
        (x509.BasicConstraints(True, 1), True),
    ]
    ca = provider.issue("Constrained CA", "ca", extensions=[*constraints, policies])
    names = x509.SubjectAlternativeName(
        [x509.DNSName("a.example.org"), x509.RFC822Name("ann@example.org")]
    )
    return provider.issue("Ann", issuer=ca, extensions=[policies, (names, False)])


def _revoked(provider: Provider) -> Iterator[bytes]:
    behaviour, signer = provider.behaviour, provider.issue("Revoked")
    provider.revoke(signer, reason="certificate_hold")
    point = [x509.UniformResourceIdentifier(f"{provider.address}/crl/{provider.ca.serial}")]
    reasons = frozenset([x509.ReasonFlags.key_compromise])
    scope = x509.IssuingDistributionPoint(point, None, False, False, reasons, True, False)
    behaviour.crl_extensions = [(scope, True)]
    behaviour.entry_extensions = [
        _extension(x509.InvalidityDate(MADE_AT)),
        _extension(x509.CertificateIssuer([x509.DirectoryName(signer.certificate.issuer)])),
    ]
    behaviour.quirks, behaviour.deltas = frozenset(Quirk), True
    yield _with_responses(provider, signer)
    base = _with_crls(provider, signer)
    yield base
    del provider.revoked[signer.serial]
    yield base + provider.delta_crl(provider.ca)


def _extension(value: x509.ExtensionType) -> bytes:
    return sequence(oid(value.oid.dotted_string), octets(value.public_bytes()))


HARNESS = Harness(seeds, run, mutate_der)
