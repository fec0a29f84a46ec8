"""The chain walk against a model that knows only numbers, over random timelines.

The model shares no code with the product. The product is given real certificates, tokens and CRLs.
"""

import hashlib
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache

from hypothesis import given, settings
from hypothesis import strategies as st

from preservation.basics.clock import Clock
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules
from preservation.evidence.model import Evidence, Kind, Signature
from preservation.evidence.policy import Policy, Rule
from preservation.evidence.signatures.walk import judge
from preservation.formats import cms
from preservation.sandbox import tokens
from preservation.sandbox.provider import Provider
from preservation.sandbox.samples import local_token
from preservation.x509.certificate import read_certificate
from preservation.x509.revocation import read_crl

EPOCH = datetime(2030, 1, 1, tzinfo=UTC)
HASHES = ("sha256", "sha512")


@dataclass(frozen=True)
class Link:
    """A signature or stamp. Things happen on even days and end on odd ones, so there are no ties."""

    made: int
    expires: int
    revoked: int | None
    trusted: bool
    intact: bool
    hash: str


@st.composite
def timelines(draw):
    def mostly_true():
        return draw(st.integers(0, 9)) != 5

    day, links = 0, []
    for _ in range(draw(st.integers(1, 6))):
        day += 2 * draw(st.integers(1, 4))
        revoked = None if mostly_true() else day + 2 * draw(st.integers(-2, 6)) + 1
        expires = day + 2 * draw(st.integers(2, 12)) + 1
        links.append(
            Link(day, expires, revoked, mostly_true(), mostly_true(), draw(st.sampled_from(HASHES)))
        )
    return links, day + 2 * draw(st.integers(1, 6)), 2 * draw(st.integers(0, 60)) + 1


def model(links, now, sha512_ends):
    """Which links hold. Each needs just one good moment: now, or that of a later one that holds."""

    def good_at(link, day):
        ends = [link.expires, link.revoked or 999, sha512_ends if link.hash == "sha512" else 999]
        return link.trusted and link.intact and day < min(ends)

    @cache
    def holds(index):
        later = [links[each].made for each in range(index + 1, len(links)) if holds(each)]
        return any(good_at(links[index], day) for day in [now, *later])

    return [holds(index) for index in range(len(links))]


def at(day):
    return EPOCH + timedelta(days=day)


def product(links, now, sha512_ends):
    clock = Clock()
    provider = Provider("model", "http://model.invalid", clock, lambda root: None)
    provider.behaviour.data_lasts = timedelta(days=999)

    def go_to(day):
        clock.offset = at(day) - datetime.now(UTC)

    go_to(0)
    trusted, other = provider.issue("trusted", "root"), provider.issue("other", "root")
    signatures, positions = [], {}
    for index, link in enumerate(links):
        go_to(link.made)
        role, end = "tsa" if index else "signer", 100 * (index + 1)
        issuer = trusted if link.trusted else other
        holder = provider.issue(f"link {index}", role, at(link.expires) - at(link.made), issuer)
        if link.revoked is not None:
            provider.revoke(holder, at(link.revoked))
        data = b"signed" if link.intact else b"altered"

        def digester(name, data=data):
            return hashlib.new(name, data).digest()

        if index:
            provider.current["tsa"] = holder
            token = cms.read_token(local_token(provider, b"signed", link.hash), digester)
            signatures.append(Signature(Kind.DOCUMENT_TIMESTAMP, "", "", end, token.signed, token))
        else:
            holder = replace(holder, suite=replace(holder.suite, hash=link.hash))
            encoded = tokens.signed_data(holder, tokens.DATA, b"signed", {}, detached=True)
            signed = cms.read_signature(encoded, digester, [], cades=True).signed
            signatures.append(Signature(Kind.SIGNATURE, "", "", end, signed))
        positions[read_certificate(holder.der)] = end + 1
        positions[read_crl(provider.crl(issuer))] = end + 1

    rules = (Rule("sha256"), Rule("ecdsa"), Rule("sha512", end=at(sha512_ends)))
    trust = Trust([read_certificate(trusted.der)])
    evidence = Evidence(end, tuple(signatures), positions)
    return judge(evidence, Rules(trust, Policy("model", EPOCH, rules)), at(now))


@settings(max_examples=400)
@given(timelines())
def test_the_walk_agrees_with_the_model(timeline):
    links, now, sha512_ends = timeline
    judgement, expected = product(*timeline), model(*timeline)
    assert [judgement.verdict_of(each) == "passed" for each in judgement.assessments] == expected

    # Whatever holds goes on holding until the day that is promised.
    if expected[0] and any(expected[1:]) and not any(link.revoked for link in links):
        last_day = (judgement.protection.at - EPOCH - timedelta(hours=1)).days
        assert model(links, max(now, last_day), sha512_ends)[0]
