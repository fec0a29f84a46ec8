"""Whatever one TSA answers, the next is asked, and no token is kept that OpenSSL would refuse."""

import hashlib
import random
from contextlib import closing
from threading import Event

import pytest
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from preservation.sandbox.samples import local_token
from preservation.sandbox.tokens import TsaFault
from preservation.worker.services import CurrentPass, Services
from preservation.worker.timestamping import TokenRequirements
from preservation.x509 import der
from preservation.x509.encoding import integer, primitive, sequence, tagged
from tests.helpers.judges import openssl_accepts, stamps_of


@pytest.fixture
def spare(office, sandbox, provider):
    spare = sandbox.provider("spare")
    office.configure(
        tsa=[{"url": provider.tsa_url, "name": "first"}, {"url": spare.tsa_url, "name": "spare"}]
    )
    return spare


def fault(which):
    return lambda provider: setattr(provider.behaviour, "tsa_fault", which)


def purpose_not_critical(provider):
    purpose = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.TIME_STAMPING])
    provider.roll_over(extensions=[(purpose, False)])


def key_also_enciphers(provider):
    provider.roll_over(extensions=[(x509.KeyUsage(True, False, True, *[False] * 6), True)])


def gives_its_subject(provider):
    provider.behaviour.tsa_name = tagged(4, provider.tsa.certificate.subject.public_bytes())


def gives_host(host):
    def arrange(provider):
        names = x509.SubjectAlternativeName([x509.DNSName("tsa.example")])
        provider.roll_over(extensions=[(names, False)])
        provider.behaviour.tsa_name = b"\x82" + primitive(22, host)[1:]

    return arrange


def surplus_member(provider):
    provider.behaviour.tsa_rewrites_info = lambda info: sequence(*der.children(info), integer(7))


def serial_as_text(provider):
    def rewrite(info):
        members = der.children(info)
        return sequence(*members[:3], primitive(12, b"7"), *members[4:])

    provider.behaviour.tsa_rewrites_info = rewrite


@pytest.mark.parametrize(
    ("arrange", "cause"),
    [
        (gives_its_subject, None),
        (gives_host(b"tsa.example"), None),
        (gives_host(b"other.example"), "names another TSA"),
        (fault(TsaFault.WRONG_NAME), "names another TSA"),
        (fault(TsaFault.WRONG_VERSION), "not of version 1"),
        (purpose_not_critical, "not marked critical"),
        (key_also_enciphers, "not for signing alone"),
        (surplus_member, "malformed"),
        (serial_as_text, "malformed"),
    ],
)
def test_we_buy_what_openssl_accepts(need, office, provider, spare, tmp_path, arrange, cause):
    need("openssl")
    [document] = office.add_samples()
    arrange(provider)
    anchors = office.sandbox.anchors
    assert openssl_accepts(local_token(provider, b"x"), b"x", anchors, tmp_path) == (not cause)

    assert office.run().renewed == 1
    assert office.detail(document).revisions[-1].tsa == ("spare" if cause else "first")
    [(token, data)] = stamps_of(office.export(document))
    assert openssl_accepts(token, data, anchors, tmp_path)
    [(problem,)] = office.sql("SELECT problem FROM tsas WHERE name = 'first'")
    assert cause in problem if cause else problem is None


def rewritten(value, path, change):
    """With the member at this path of indexes changed."""
    if not path:
        return change(value)
    members = der.children(value)
    members[path[0]] = rewritten(members[path[0]], path[1:], change)
    return value[:1] + sequence(*members)[1:]


@pytest.mark.parametrize(
    ("path", "change", "is_sound"),
    [
        ((0,), lambda _: primitive(2, b""), False),
        ((1,), lambda _: b"\x31\x00", False),
        ((2, 1), lambda both: tagged(0, der.contents(both) * 2), False),
        ((3,), lambda bag: tagged(0, der.contents(bag) + sequence(integer(1))), False),
        ((3,), lambda bag: tagged(0, der.contents(bag) * 2), True),
        ((4, 0), lambda signer: sequence(der.contents(signer), tagged(1, integer(1))), False),
    ],
    ids=["version", "hashes", "content", "certificate", "repeated certificates", "attribute"],
)
def test_damage_to_what_no_signature_covers_is_seen(
    need, office, provider, spare, tmp_path, path, change, is_sound
):
    need("openssl")
    [document] = office.add_samples()
    token = rewritten(local_token(provider, b"x"), (1, 0, *path), change)
    assert openssl_accepts(token, b"x", office.sandbox.anchors, tmp_path) == is_sound

    provider.behaviour.tsa_rewrites = lambda reply: rewritten(reply, (1, 1, 0, *path), change)
    assert office.run().renewed == 1
    assert office.detail(document).revisions[-1].tsa == ("first" if is_sound else "spare")


def test_a_received_token_counts_though_we_would_not_buy_it(office, provider):
    purpose_not_critical(provider)
    [document] = office.add_samples(level="B-LTA")
    assert office.inspect(office.export(document)).signatures[-1].verdict == "passed"


@pytest.mark.parametrize("which", [TsaFault.REFUSES_ODDLY, TsaFault.WRONG_HASH])
def test_an_odd_answer_leads_to_the_next_tsa(office, provider, spare, which):
    [document] = office.add_samples()
    provider.behaviour.tsa_fault = which
    office.cli("run", "--once")
    assert office.info(document).state == "protected"
    assert office.detail(document).revisions[-1].tsa == "spare"


def any_value(chance, depth=0):
    if depth < 3 and chance.random() < 0.4:
        return sequence(*(any_value(chance, depth + 1) for _ in range(chance.randrange(4))))
    tag = chance.choice([1, 2, 3, 4, 5, 6, 12, 23, 24, 30])
    return primitive(tag, chance.randbytes(chance.choice([0, 1, 2, 5, 3000])))


def mutated(chance, value):
    """Still well-formed, but with one member somewhere dropped, doubled or replaced."""
    members = der.children(value) if value[0] & 0x20 else []
    if not members:
        return any_value(chance)
    at = chance.randrange(len(members))
    if chance.random() < 0.75:
        members[at] = mutated(chance, members[at])
    else:
        members[at] = chance.choice([b"", members[at] * 2, any_value(chance)])
    return value[:1] + sequence(*members)[1:]


def flipped(chance, reply):
    at = chance.randrange(len(reply))
    return reply[:at] + chance.randbytes(1) + reply[at + 1 :]


def cut(chance, reply):
    return reply[: chance.randrange(len(reply))]


def any_refusal(chance, _reply):
    details = (any_value(chance) for _ in range(chance.randrange(3)))
    return sequence(sequence(integer(chance.randrange(-1, 8)), *details))


class Note:
    def imprint(self, name):
        return hashlib.new(name, b"note").digest()


@pytest.mark.parametrize(
    ("switch", "spoil"),
    [
        *(("tsa_rewrites", each) for each in (mutated, flipped, cut, any_refusal)),
        ("tsa_rewrites_info", mutated),
    ],
)
def test_no_reply_stops_the_failover(office, provider, spare, switch, spoil):
    chance, failovers = random.Random(3161), 0
    setattr(provider.behaviour, switch, lambda data: spoil(chance, data))
    with (
        office.repository() as repository,
        closing(Services(repository, CurrentPass(office.now, online=True), Event())) as services,
    ):
        for _ in range(100):
            purchase = services.timestamper.buy(lambda _room: Note(), TokenRequirements())
            assert purchase.reply.token.signed.intact and purchase.stamp.time
            if purchase.tsa == "spare":
                failovers += 1
                [(problem,)] = office.sql("SELECT problem FROM tsas WHERE name = 'first'")
                assert "fault in this program" not in problem
            office.sql("UPDATE tsas SET failures = 0, paused_until = NULL")
    assert provider.requests["tsa"] >= 100 and failovers > 50
