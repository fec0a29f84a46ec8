"""Evidence records for one fixed file: read, judged, and made ready for a renewal."""

from collections.abc import Iterator

from fuzzing.der_mutator import mutate_der
from fuzzing.harness import Harness, passes
from preservation.basics import hashing
from preservation.basics.content import Content
from preservation.evidence.model import Evidence, read_item
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.completion import completed_token, with_last_token
from preservation.formats.evidence_records.reader import read_record
from preservation.formats.evidence_records.syntax import ArchiveTimestamp, Chains
from preservation.sandbox.provider import Provider
from preservation.sandbox.tokens import attribute_set
from preservation.sandbox.world import Sandbox
from preservation.x509 import der, encoding
from tests.helpers.records import foreign_record, token_over

_DATA = b"Pay 100"
_CERTIFICATE_VALUES = "1.2.840.113549.1.9.16.2.23"


def run(data: bytes) -> bool:
    record = read_record(data, Content.of(_DATA).imprint, len(_DATA))
    is_sound = passes(Evidence(len(_DATA), records=(record,)))
    if record.fault is None:
        chains = syntax.parse(data).chains
        token = completed_token(chains[-1][-1].token, record.items)
        syntax.encode(with_last_token(chains, token))
    return is_sound


def seeds(sandbox: Sandbox) -> Iterator[bytes]:
    provider = sandbox.provider()
    foreign = foreign_record(provider, _DATA)
    yield _with_root_beside(foreign, provider)

    [[first]] = chains = _completed(syntax.parse(foreign).chains, provider)
    renewal = _stamp_over(hashing.digest("sha256", first.token), "sha256", provider)
    yield syntax.encode([[first, renewal]])

    leaf = hash_tree.renewed_leaf("sha512", hashing.digest("sha512", _DATA), chains)
    yield syntax.encode([*chains, [_stamp_over(leaf, "sha512", provider)]])


def _stamp_over(leaf: bytes, name: str, provider: Provider) -> ArchiveTimestamp:
    sibling = hashing.digest(name, b"another file")
    token = token_over(provider, name, hash_tree.node(name, [leaf, sibling]))
    return ArchiveTimestamp.of(name, hash_tree.reduced([leaf], [sibling]), token)


def _completed(chains: Chains, provider: Provider) -> Chains:
    data = provider.root.der, provider.ocsp_for(provider.tsa), provider.crl(provider.root)
    return with_last_token(chains, completed_token(chains[-1][-1].token, map(read_item, data)))


def _with_root_beside(record: bytes, provider: Provider) -> bytes:
    version, algorithms, chains = der.children(record)
    attributes = attribute_set({_CERTIFICATE_VALUES: encoding.sequence(provider.root.der)})
    crypto_infos = encoding.tagged(0, der.contents(attributes))
    return encoding.sequence(version, algorithms, crypto_infos, chains)


HARNESS = Harness(seeds, run, mutate_der)
