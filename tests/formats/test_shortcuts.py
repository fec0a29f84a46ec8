"""Each shortcut in reading gives what the long way does."""

from asn1crypto import x509
from hypothesis import given, settings
from hypothesis import strategies as st

from preservation.basics.content import BytesPiece, Content
from preservation.formats.pdf.syntax.parser import Parser
from preservation.x509 import der
from preservation.x509.names import comparable_name, display_name

WORDS = [
    *(b"/Type", b"/", b"/A#20", b"/a.b-c", b"1", b"0", b"R", b"12 0 R", b"-3", b"-", b"1.50", b"."),
    *(b"true", b"null", b"endobj", b"junk", b"<<", b">>", b"[", b"]", b"(x)", b"(", b"%c\n"),
    *(b"<4a4B>", b"<4>", b"<4 a>", b"<4x>", b"<", b">", b" ", b" ", b" ", b"\n", b"\0", b"9" * 41),
]


class TokenByToken(Parser):
    def _take_plain_run(self, items):
        pass


@settings(max_examples=600)
@given(st.sampled_from([b"<<", b"["]), st.lists(st.sampled_from(WORDS), max_size=30))
def test_runs_of_tokens(opening, words):
    def outcome(parser):
        value = repr(parser.value())
        return value, parser.position, parser.damage, parser.tokens, parser.ran_out

    data = opening + b"".join(words)
    assert outcome(Parser(data)) == outcome(TokenByToken(data))


@settings(max_examples=300)
@given(st.text(st.characters(min_codepoint=0x20, max_codepoint=0x7E) | st.just(" "), min_size=1))
def test_common_names_in_ascii(text):
    name = x509.Name.build({"common_name": text})
    assert comparable_name(der.first(name.dump())) == name.hashable
    assert display_name(name.dump()) == text[:200]


@given(st.lists(st.binary(max_size=5), max_size=4), st.integers(0, 22), st.integers(0, 22))
def test_reading_within_and_across_pieces(pieces, start, end):
    assert Content(list(map(BytesPiece, pieces))).read(start, end) == b"".join(pieces)[start:end]
