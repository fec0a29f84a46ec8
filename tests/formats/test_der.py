"""Our reader of ASN.1 on BER, and on values that are built to cost time or memory."""

import gc
import tracemalloc
from contextlib import suppress

import pytest
from asn1crypto import parser
from hypothesis import given
from hypothesis import strategies as st

from preservation.basics.errors import UnreadableError
from preservation.formats import cms
from preservation.sandbox.samples import local_token
from preservation.x509 import der
from preservation.x509.encoding import NULL, octets, sequence, tagged, with_definite_lengths

pytestmark = pytest.mark.quick

BULK = octets(bytes(1 << 20))


def opened(inside):
    return b"\x30\x80" + inside + b"\0\0"


def nested(wrap, value, depth):
    for _ in range(depth):
        value = wrap(value)
    return value


def most_memory(work, data):
    tracemalloc.start()
    try:
        work(data)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@st.composite
def containers(draw, members):
    """As it is written, and in DER."""
    pairs = draw(st.lists(members, max_size=3))
    wrap = draw(st.sampled_from([opened, sequence]))
    return wrap(b"".join(ber for ber, _ in pairs)), sequence(*(plain for _, plain in pairs))


primitives = st.builds(
    parser.emit, st.just(2), st.just(0), st.integers(0, 1 << 20), st.binary(max_size=200)
)


@given(st.recursive(primitives.map(lambda each: (each, each)), containers))
def test_open_lengths_and_long_tags_end_where_they_should(pair):
    ber, plain = pair
    assert der.split(ber + NULL) == [ber, NULL]
    assert with_definite_lengths(ber) == plain
    with pytest.raises(der.MalformedError):
        der.first(ber[:-1])


def test_a_long_tag_does_not_copy_what_follows_it():
    assert most_memory(der.first, b"\x1f\x21\0" + BULK) < len(BULK) / 10


def test_nesting_does_not_multiply_the_memory():
    assert most_memory(with_definite_lengths, nested(sequence, BULK, 60)) < 5 * len(BULK)


@pytest.mark.parametrize("wrap", [opened, sequence])
def test_deep_nesting_is_refused(wrap):
    with pytest.raises(der.MalformedError, match="nested more than 64 deep"):
        with_definite_lengths(nested(wrap, NULL, 70))


def test_members_count_across_open_lengths():
    with pytest.raises(der.MalformedError, match="too many members"):
        der.first(opened(opened(NULL * 9000) * 2))


def test_content_in_pieces_of_pieces_is_read_only_so_deep(provider):
    kind, body = der.children(local_token(provider, b"data"))
    version, digests, content, *rest = der.children(der.contents(body))
    content_type, info = der.children(content)

    def fault_at(depth):
        pieces = nested(lambda each: b"\x24" + octets(each)[1:], der.contents(info), depth)
        signed_data = sequence(version, digests, sequence(content_type, tagged(0, pieces)), *rest)
        return cms.read_stored_token(sequence(kind, tagged(0, signed_data))).signed.fault

    assert fault_at(3) is None
    assert "nested more than 64 deep" in fault_at(70).sentence


def test_the_entries_of_a_crl_do_not_count_as_values(provider):
    provider.revoked.update(dict.fromkeys(range(1, 500), (provider.ca.not_after, "")))
    crl = provider.crl(provider.ca)
    assert der.has_more_values(crl, 10) and not der.has_more_values(crl, 100)


def test_a_failed_reading_frees_its_bytes_without_the_collector():
    gc.collect()
    gc.disable()
    try:
        with suppress(UnreadableError), der.reading("The value"):
            der.children(BULK[:-1])
        assert gc.collect() == 0
    finally:
        gc.enable()
