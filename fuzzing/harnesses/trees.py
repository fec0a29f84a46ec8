"""The store's tree files. Records are made from them before any checksum is looked at."""

from collections.abc import Iterator

from fuzzing.harness import JUDGED_AT, MADE_AT, Harness
from fuzzing.text_mutator import mutate_text
from preservation.archive.evidence_records.tree_file import (
    CoveredToken,
    NewTree,
    TreeFile,
    TreeLeaf,
)
from preservation.archive.evidence_records.tree_reader import first_list
from preservation.basics import hashing
from preservation.basics.content import Content
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.reader import read_chains
from preservation.formats.evidence_records.syntax import ArchiveTimestamp
from preservation.pki.tsa.client import time_stamp_query
from preservation.sandbox.world import Sandbox

_EARLIER_TOKEN = b"as it was bought"
_CRL = b"its CRL"
_DATA = {hashing.digest("sha256", _CRL).hex(): _CRL}


def run(data: bytes) -> bool:
    file = TreeFile(1, Content.of(data))
    if file.is_renewal:
        first_list(file.hash, [ArchiveTimestamp((), file.covered(_EARLIER_TOKEN, _DATA.get))])
    proved = [_proves(file, position) for position in (0, 1, file.size - 1)]
    return file.time <= JUDGED_AT and all(proved) and file.is_sound()


def _proves(file: TreeFile, position: int) -> bool:
    value = file.leaf(position).value
    lists = hash_tree.reduced([value], file.siblings(position))
    chains = [[ArchiveTimestamp.of(file.hash, lists, file.token)]]
    record = read_chains(chains, lambda _name: value, 0)
    return record.fault is None and syntax.parse(syntax.encode(chains)).chains == chains


def seeds(sandbox: Sandbox) -> Iterator[bytes]:
    for name, count, follows, covered in [
        ("sha256", 2, "", {}),
        ("sha512", 5, "1.0.2", {}),
        ("sha384", 3, "1", {_EARLIER_TOKEN: CoveredToken([b"with ", b" inside"], [_CRL])}),
    ]:
        values = [hashing.digest(name, bytes([number])) for number in range(count)]
        leaves = [TreeLeaf(each.hex()[:64], follows, each) for each in values]
        tree = NewTree(name, leaves, covered, is_renewal=bool(covered))
        token = sandbox.provider().token(time_stamp_query(name, tree.imprint(name), 1))
        yield b"".join(tree.encode(token, MADE_AT))


HARNESS = Harness(seeds, run, mutate_text)
