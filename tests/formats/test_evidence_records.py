"""Anyone's evidence record, read against a file."""

import hashlib
import random

import pytest
from asn1crypto import cms
from hypothesis import given
from hypothesis import strategies as st

from preservation import PreservationError, inspect
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.completion import completed_token, with_last_token
from preservation.formats.evidence_records.syntax import ArchiveTimestamp
from preservation.sandbox.certificates import Suite
from preservation.x509 import der, encoding
from preservation.x509.revocation import read_crl, read_ocsp
from tests.helpers import judges
from tests.helpers.office import YEAR, cli_in_process, json_lines
from tests.helpers.records import end_hash, foreign_record, rehashed_record, token_over

pytestmark = pytest.mark.quick

DATA = b"Pay 100"


def judged(office, record, data=DATA, **options):
    file = office.write("data.bin", data)
    return office.inspect(file, evidence_record=office.write("data.ers", record), **options)


def test_the_records_of_other_producers_read_right(corpus, tmp_path):
    files = sorted((corpus / "evidence-records").glob("*.data"))
    assert len(files) == 9
    for data in files:
        record = data.with_suffix("")
        [found] = json_lines(
            cli_in_process("inspect", data, "--evidence-record", record, "--json").stdout
        )
        assert found["evidence_record"]["intact"] is ("invalid" not in record.name), record
        assert found["verdict"] != "passed"  # no TSA is trusted
        stamps = sum(map(len, judges.tokens_in(record.read_bytes())))
        assert len(found["evidence_record"]["stamps"]) == stamps
        (tmp_path / "longer").write_bytes(data.read_bytes() + b"\n")
        assert inspect(tmp_path / "longer", evidence_record=record).evidence_record.intact is False


def test_a_record_proves_its_own_bytes_and_no_others(office, provider):
    record = foreign_record(provider, DATA)
    report = judged(office, record)
    assert (report.verdict, report.protected_by) == ("passed", "evidence-record")
    assert report.protected_until == provider.tsa.not_after
    assert "only its existence" in report.warnings[0]
    other = judged(office, record, b"Pay 900")
    assert (other.verdict, other.sub_indication) == ("failed", "HASH_FAILURE")
    assert other.evidence_record.intact is False and other.protected_until is None


def renewed(provider, chains, name="sha256"):
    leaf = hashlib.new(name, chains[-1][-1].token).digest()
    return [*chains[:-1], [*chains[-1], ArchiveTimestamp((), token_over(provider, name, leaf))]]


def completed(provider, chains):
    token = chains[-1][-1].token
    items = [read_ocsp(provider.ocsp_for(provider.tsa)), read_crl(provider.crl(provider.root))]
    return with_last_token(chains, completed_token(token, items))


@pytest.mark.parametrize(("years", "verdict"), [(5, "passed"), (7, "indeterminate")])
def test_a_renewal_counts_only_if_it_came_in_time(office, provider, years, verdict):
    chains = syntax.parse(foreign_record(provider, DATA)).chains
    provider.behaviour.rotates = False
    office.wait(years * YEAR)
    chains = completed(provider, chains)
    provider.roll_over()
    record = syntax.encode(renewed(provider, chains))
    report = judged(office, record, at=office.now + 3 * YEAR)
    assert (report.verdict, report.evidence_record.intact) == (verdict, True)
    assert report.evidence_record.stamps[-1].verdict == "passed"


@pytest.mark.parametrize("order", [list, sorted, lambda pair: sorted(pair, reverse=True)])
def test_only_a_hash_tree_renewal_outlives_the_hash(office, provider, order):
    provider.suite = Suite("secp384r1", "sha512")
    provider.roll_over()
    first = completed(provider, syntax.parse(foreign_record(provider, DATA)).chains)
    policy = end_hash(office, "SHA-256", office.now + YEAR)
    later = {"at": office.now + 2 * YEAR, "policy": policy}
    only_renewed = judged(office, syntax.encode(renewed(provider, first)), **later)
    assert only_renewed.sub_indication == "CRYPTO_CONSTRAINTS_FAILURE_NO_POE"

    pair = [hashlib.sha512(each).digest() for each in (DATA, syntax.encode_sequence(first))]
    token = token_over(provider, "sha512", hashlib.sha512(b"".join(order(pair))).digest())
    rehashed = judged(office, syntax.encode([*first, [ArchiveTimestamp((), token)]]), **later)
    assert (rehashed.verdict == "passed") == (order(pair) in (pair, sorted(pair)))


def test_each_chain_covers_all_before_it_as_they_stand_or_in_der(office, provider):
    record = rehashed_record(provider, DATA, 4)
    assert judged(office, record).evidence_record.intact
    first, [second], *later = syntax.parse(record).chains
    in_ber = ArchiveTimestamp((), b"\x30\x80" + der.contents(second.token) + b"\0\0")
    assert judged(office, syntax.encode([first, [in_ber], *later])).evidence_record.intact

    chains = [first, [in_ber]]
    leaf = hash_tree.renewed_leaf("sha512", hashlib.sha512(DATA).digest(), chains)
    chains.append([ArchiveTimestamp((), token_over(provider, "sha512", leaf))])
    assert judged(office, syntax.encode(chains)).evidence_record.intact
    assert not judged(office, syntax.encode([first, *later])).evidence_record.intact


@given(st.integers(1, 70), st.data())
def test_each_leaf_of_any_tree_leads_to_the_root(count, data):
    leaves = [hashlib.sha256(b"%d" % each).digest() for each in range(count)]
    nodes = [*leaves, *(n for level in hash_tree.levels_above("sha256", leaves) for n in level)]
    position = data.draw(st.integers(0, count - 1))
    value = leaves[position]
    for at in hash_tree.sibling_positions(count, position):
        value = hashlib.sha256(min(value, nodes[at]) + max(value, nodes[at])).digest()
    assert value == nodes[-1]


def test_a_damaged_record_never_passes_for_other_bytes_and_never_crashes(office, provider):
    record, chance = foreign_record(provider, DATA), random.Random(14)
    refused = 0
    for _ in range(300):
        at = chance.randrange(len(record))
        changed = record[:at] + chance.randbytes(chance.choice([0, 1, 1, 2])) + record[at + 1 :]
        try:
            assert judged(office, changed, b"Pay 900").verdict != "passed"
        except PreservationError as error:
            refused += 1
            assert str(error).startswith("data.ers: ")
    assert 50 < refused < 300


def test_a_record_is_bounded(office, provider):
    [[stamp]] = syntax.parse(foreign_record(provider, DATA)).chains
    deep = ArchiveTimestamp.of("sha256", [[bytes(32)]] * 300, stamp.token)
    bulky = ArchiveTimestamp((encoding.octets(bytes(4 << 20)),), stamp.token)
    nested = b"\x30\x80" * 5000 + b"\0\0" * 5000
    for record, cause in [
        (syntax.encode([[stamp] * 501]), "more than 500 time-stamps"),
        (syntax.encode([[bulky]] + [[stamp]] * 300), "301 chains take more than 1 GB of hashing"),
        (encoding.sequence(encoding.sequence(encoding.NULL * 9000) * 112), "1,000,000 ASN.1"),
        (syntax.encode([[deep]]), "deeper than 256"),
        (nested, "cannot be read"),
        (b"", "cut short"),
        (b"<EvidenceRecord/>", "RFC 6283"),
    ]:
        with pytest.raises(PreservationError, match=cause):
            judged(office, record)
    with office.write("data.ers", b"").open("wb") as huge:
        huge.truncate(syntax.MAX_SIZE + 1)
    with pytest.raises(PreservationError, match="larger than 128 MB"):
        office.inspect(office.files / "data.bin", evidence_record=office.files / "data.ers")


def test_a_token_in_ber_is_completed_in_der(provider, sandbox, need, tmp_path):
    need("openssl")
    kind, body = der.children(token_over(provider, "sha256", bytes(32)))
    ber = b"\x30\x80" + kind + b"\xa0\x80" + der.contents(body) + b"\0\0\0\0"
    response = read_ocsp(provider.ocsp_for(provider.tsa))
    token = completed_token(
        completed_token(ber, [response]), [read_ocsp(provider.ocsp_for(provider.ca))]
    )
    [signer] = cms.ContentInfo.load(token)["content"]["signer_infos"]
    assert token[1] != 0x80 and len(signer["unsigned_attrs"]) == 1 and response.basic in token
    assert judges.openssl_accepts(token, None, sandbox.anchors, tmp_path)
