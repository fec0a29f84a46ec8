"""Tells which documents may hold some text, so that a search on SQLite need not read them all.

The rows of `documents` are taken in blocks, by rowid. Each n-gram of one to three bytes is hashed
to a bucket, and a block has one bitmap of its rows for each bucket. A row is a candidate if it is in
the buckets of all the text's n-grams. A tag is hashed whole. The caller still tests each candidate.

Triggers drop a block when one of its rows comes, goes or changes its words. Until `complete` has
built it again, all its rows are candidates. So the index can be incomplete, but never stale.

FTS5 would keep a deleted document's trigrams before SQLite 3.42, and not every SQLite has it.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from threading import Event
from typing import Any
from zlib import crc32

from sqlalchemy import (
    ColumnElement,
    Connection,
    Integer,
    Row,
    Text,
    bindparam,
    cast,
    delete,
    func,
    insert,
    literal_column,
    select,
)

from preservation.archive.database.connection import Database, words_from
from preservation.archive.database.tables import Document, SearchBitmap, SearchBlock

NAMES = func.coalesce(Document.folded_names, Document.name)
SIGNERS = func.coalesce(Document.folded_signers, Document.signers)
REFERENCE = func.coalesce(Document.folded_reference, Document.reference)

# A change to these, or to the hashing, needs a migration that empties `search_blocks`.
BLOCK = 4096  # rows; the triggers have this number too
_BUCKETS = 1024  # for each length of n-gram, and as many for tags
_BUCKETS_OF_A_TAG = 3  # with one, a rare tag would share all the rows of some common one

_MOST_BUCKETS = 8  # for one text; reading more costs more than it saves
_ROWS_AT_ONCE, _LONG_RUN = 1000, 100
_RUN = re.compile(b"11{,%d}" % (_ROWS_AT_ONCE - 1))  # of candidates
_WHOLE_BLOCK = (1 << BLOCK) - 1

_ROWID = literal_column("documents.rowid", Integer)
_LAST_ROW = select(func.coalesce(func.max(_ROWID), 0)).select_from(Document)
# Restoring a dump, or VACUUM, may close the gaps between rowids. If the row after a block has kept
# its number, then so have all before it.
_IS_IN_PLACE = (
    select(Document.id)
    .where(SearchBlock.next_row == _ROWID, Document.id == SearchBlock.next_id)
    .exists()
)


class Candidates:
    def __init__(self, bits: int, last_row: int) -> None:
        self._flags = f"{bits:b}"[::-1].encode()  # b"1" at the offset of each one's rowid
        self.count = bits.bit_count()
        self.are_most = self.count > last_row // 4  # so many that a scan is quicker

    def condition(self) -> ColumnElement[bool]:
        """SQLite tests it on the entry of any index, before it reads the row."""
        return func.substr(self._flags, _ROWID + 1, 1) == b"1"

    def in_parts(self) -> Iterator[ColumnElement[bool]]:
        scattered: list[int] = []
        for run in _RUN.finditer(self._flags):
            if len(run[0]) >= _LONG_RUN:  # as in a block that is not built
                yield _ROWID.between(run.start(), run.end() - 1)
            else:
                scattered += range(*run.span())
            if len(scattered) >= _ROWS_AT_ONCE:
                yield _among(scattered)
                scattered = []
        if scattered:
            yield _among(scattered)


def _among(rows: list[int]) -> ColumnElement[bool]:
    return _ROWID.in_(bindparam("rows", rows, expanding=True, literal_execute=True))


def candidates(
    connection: Connection,
    texts: Collection[str],
    tags: Collection[str],
    or_else: ColumnElement[bool],
) -> Candidates | None:
    """Those that may have all the texts and tags, or fit `or_else`. None without an index."""
    if connection.dialect.name != "sqlite" or not (texts or tags):
        return None
    buckets = {bucket for text in texts for bucket in _buckets_to_search(text)}
    buckets.update(*map(_tag_buckets, tags))
    if not (bitmaps := _bitmaps_by_block(connection, buckets)):
        return None

    last_row = connection.execute(_LAST_ROW).scalar_one()
    blocks = dict.fromkeys(range(last_row // BLOCK + 1), _WHOLE_BLOCK)
    for number in blocks.keys() & bitmaps.keys():
        if len(bitmaps[number]) < len(buckets):  # an empty bitmap is not stored
            blocks[number] = 0
        for each in bitmaps[number]:
            blocks[number] &= each
    bits = int.from_bytes(b"".join(map(_as_bitmap, blocks.values())), "little")
    bits &= (2 << last_row) - 1
    for row in connection.scalars(select(_ROWID).select_from(Document).where(or_else)):
        bits |= 1 << row
    return Candidates(bits, last_row)


def _bitmaps_by_block(connection: Connection, buckets: Collection[int]) -> dict[int, list[int]]:
    """In one statement, so that a block cannot be dropped halfway through."""
    wanted = (SearchBitmap.block == SearchBlock.number) & SearchBitmap.bucket.in_(buckets)
    entry = cast(SearchBlock.number, Text) + ":" + func.hex(SearchBitmap.bits)
    query = select(entry).select_from(SearchBlock).outerjoin(SearchBitmap, wanted)
    bitmaps = defaultdict(list)
    for each in words_from(connection, query.where(_IS_IN_PLACE)):
        number, _, digits = each.partition(":")
        bitmaps[int(number)].append(int.from_bytes(bytes.fromhex(digits), "little"))
    return bitmaps


def read_ahead(connection: Connection) -> None:
    """Into the system's cache. A disk gives it far faster in order than to scattered searches."""
    connection.execute(select(func.sum(func.length(SearchBitmap.bits))))


def missing_blocks(database: Database) -> list[int]:
    """New documents go into the last block, so that is never built."""
    if not database.is_sqlite:
        return []
    with database.read() as connection:
        built = set(connection.scalars(select(SearchBlock.number).where(_IS_IN_PLACE)))
        last_row = connection.execute(_LAST_ROW).scalar_one()
    return [number for number in range(last_row // BLOCK) if number not in built]


def complete(database: Database, stop: Event) -> None:
    for number in missing_blocks(database):
        if stop.is_set():
            return
        with database.read() as connection:
            rows = _words_in_block(connection, number)
        bitmaps = _bitmaps_of(rows)  # the slow part, for which no writer waits
        with database.write() as connection:
            if _words_in_block(connection, number) == rows:
                _store(connection, number, bitmaps)


def _words_in_block(connection: Connection, number: int) -> Sequence[Row[*tuple[Any, ...]]]:
    query = select(_ROWID, NAMES, SIGNERS, REFERENCE, Document.tags).order_by(_ROWID)
    first = number * BLOCK
    return connection.execute(query.where(_ROWID.between(first, first + BLOCK - 1))).all()


def _bitmaps_of(rows: Sequence[Row[*tuple[Any, ...]]]) -> dict[int, int]:
    """By bucket."""
    bitmaps: dict[int, int] = defaultdict(int)
    by_trigram: dict[tuple[int, int, int], int] = defaultdict(int)
    by_tag: dict[str, int] = defaultdict(int)
    for row, *words, tags in rows:
        bit = 1 << row % BLOCK
        # With this ending, every shorter n-gram is the start of a trigram.
        text = _as_compared("\n".join(filter(None, words)) + "\n\n")
        for trigram in zip(text, text[1:], text[2:], strict=False):
            by_trigram[trigram] |= bit
        for tag in filter(None, (tags or "").split(",")):
            by_tag[tag] |= bit
    for tag, bits in by_tag.items():
        for bucket in _tag_buckets(tag):
            bitmaps[bucket] |= bits
    for trigram, bits in by_trigram.items():
        for length in (1, 2, 3):
            bitmaps[_bucket(bytes(trigram[:length]))] |= bits
    return bitmaps


def _store(connection: Connection, number: int, bitmaps: dict[int, int]) -> None:
    end = (number + 1) * BLOCK
    later = select(_ROWID, Document.id).where(end <= _ROWID).order_by(_ROWID)
    if not (following := connection.execute(later.limit(1)).first()):
        return  # deletions have made it the last block
    next_row, next_id = following
    connection.execute(delete(SearchBlock).where(SearchBlock.number == number))
    connection.execute(
        insert(SearchBlock).values(number=number, next_row=next_row, next_id=next_id)
    )
    rows = [
        {"block": number, "bucket": bucket, "bits": _as_bitmap(bits)}
        for bucket, bits in sorted(bitmaps.items())
    ]
    if rows:
        connection.execute(insert(SearchBitmap), rows)


def _buckets_to_search(text: str) -> list[int]:
    """Shorter n-grams help with a short text, whose few trigrams may share their buckets."""
    compared = _as_compared(text)
    ngrams = [each for length in (3, 2, 1) for each in sorted(_ngrams(compared, length), key=crc32)]
    return [_bucket(each) for each in ngrams[:_MOST_BUCKETS]]


def _as_compared(text: str) -> bytes:
    """SQLite's LIKE ignores the case of ASCII, and reads U+FFFE and U+FFFF as U+FFFD."""
    return text.replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd").encode().lower()


def _ngrams(text: bytes, length: int) -> set[bytes]:
    return {text[start : start + length] for start in range(len(text) - length + 1)}


def _bucket(ngram: bytes) -> int:
    return len(ngram) * _BUCKETS + crc32(ngram) % _BUCKETS


def _tag_buckets(tag: str) -> set[int]:
    hashed = crc32(_as_compared(tag))
    return {hashed // _BUCKETS**place % _BUCKETS for place in range(_BUCKETS_OF_A_TAG)}


def _as_bitmap(bits: int) -> bytes:
    return bits.to_bytes(BLOCK // 8, "little")
