"""Is a token well-formed throughout? Our reader skips what it does not need, and others do not."""

from asn1crypto import cms, core, tsp

from preservation.evidence import der
from preservation.evidence.encoding import NULL

# Real TSAs put names and attributes here that asn1crypto cannot decode, and that validators accept.
_LEFT_ALONE = {"tsa", "sid", "certificates", "crls", "signed_attrs", "unsigned_attrs"}


def require_well_formed(token: bytes) -> None:
    """Raises UnreadableError unless it follows the ASN.1 of RFC 5652 and RFC 3161."""
    with der.reading("The token"):
        outer = cms.ContentInfo.load(token)
        _parse(outer)
        content = bytes(outer["content"]["encap_content_info"]["content"])
        _parse(tsp.TSTInfo.load(content, strict=True))
        if len(der.tagged(der.children(token), 0)) != 1:
            raise ValueError("it has more than one content")
        identifier, _hashed = der.children(der.children(content)[2])
        if der.children(identifier)[1:] not in ([], [NULL]):
            raise ValueError("its hash has parameters")


def _parse(value: core.Asn1Value) -> None:
    """asn1crypto parses a member when it is first asked for, and puts up with surplus ones."""
    if isinstance(value, core.Sequence):
        names = list(value)
        if len(value) > len(names) or any(name.isdigit() for name in names):
            raise ValueError("a sequence has too many members")
        for name in names:
            if name not in _LEFT_ALONE:
                _parse(value[name])
    elif isinstance(value, core.SequenceOf):
        for member in value:
            _parse(member)
    elif not isinstance(value, core.ParsableOctetString):
        _ = value.native
