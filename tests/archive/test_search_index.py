"""The search index changes no result, is never stale, and keeps nothing of a deleted document."""

import random
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from threading import Event

import pytest
from sqlalchemy import event, false, insert

from preservation.archive.database.connection import Database, database_url
from preservation.archive.database.tables import Document
from preservation.archive.documents import catalog, search_index
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.documents.search_index import BLOCK
from preservation.archive.store.labels import Label
from preservation.text import searchable
from tests.helpers.office import until

pytestmark = pytest.mark.sqlite_only

NOW = datetime(2027, 1, 1, tzinfo=UTC)
ODD = [*"aAbBzZ019 %_/\\'\"*,.-ßẞİıéΣς東京ﬁ😀\ufffd\uffff", "e\u0301", "SS", "Müller", "deed"]
FILLER = {
    "added_at": NOW,
    "revisions": 1,
    "size": 1,
    "needs_copy": False,
    "verdict": "passed",
    "reason": "",
    "judged_at": NOW,
    "next_attempt_at": datetime(2099, 1, 1, tzinfo=UTC),
    "checked_at": NOW,
}


def text_of(chance, longest=5):
    return "".join(chance.choices(ODD, k=chance.randint(1, longest)))


def label_of(chance, document_id):
    def some(most):
        return tuple(text_of(chance) for _ in range(chance.randint(0, most)))

    return Label(
        id=document_id,
        name=chance.choice(["", "", "", "", "", "zz/"]) + text_of(chance) + ".pdf",
        added_at=NOW,
        size=1,
        reference=chance.choice([None, text_of(chance)]),
        tags=tuple(chance.sample(["paid", "été", "a_b", "a%", "axb", "東"], chance.randint(0, 2))),
        other_names=some(1),
        other_references=some(2),
    )


def signer_columns(chance):
    signers = chance.choice([None, text_of(chance)])
    return {"signers": signers, "folded_signers": searchable(signers)}


def add_rows(database, chance, count):
    labels = [label_of(chance, chance.randbytes(32).hex()) for _ in range(count)]
    rows = [
        FILLER
        | each.columns(0)
        | signer_columns(chance)
        | {"id": each.id, "state": chance.choice(["protected", "unproven"])}
        for each in labels
    ]
    with database.write() as connection:
        connection.execute(insert(Document), rows)
    return labels


def opened(file):
    return closing(Database(database_url(file.name, file.parent)))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    file = tmp_path_factory.mktemp("search") / "archive.db"
    with opened(file) as database:
        database.migrate()
        labels = add_rows(database, random.Random(1), 2 * BLOCK + 100)
        search_index.complete(database, Event())
    return file, labels


@pytest.fixture
def labels(original):
    """In the order of their rows, from rowid 1."""
    return original[1]


@pytest.fixture
def database(original, tmp_path):
    shutil.copy(original[0], tmp_path / "archive.db")
    with opened(tmp_path / "archive.db") as database:
        assert search_index.missing_blocks(database) == []
        yield database


def filter_for(chance, label):
    """Mostly for a part of what this document has."""

    def part_of(*texts):
        text = chance.choice([each for each in texts if each] + [text_of(chance, 3)])
        start = chance.randrange(len(text))
        part = text[start : start + chance.choice([1, 2, 3, 5, 30])]
        return chance.choice([part, part, part.upper(), f" {part} "])

    conditions = {
        "search": chance.choice(
            [part_of(*sorted(label.names | label.references))] * 5 + [label.id[:7]]
        ),
        "name": part_of(*sorted(label.names)),
        "reference": part_of(*sorted(label.references)),
        "signer": part_of(),
        "tag": chance.choice([*label.tags, ",".join(label.tags), "ÉTÉ", "a_", ",", " "]),
        "state": "protected",
    }
    keys = chance.choices(list(conditions), [5, 2, 2, 2, 2, 1], k=chance.choice([1, 1, 2]))
    paging = {"limit": chance.choice([20, 20, 20, 1, None]), "offset": chance.choice([0, 0, 3])}
    if paging["limit"] is None:
        keys += ["search", "name"]  # or reading the results takes too long
    return Filter(**{key: conditions[key] for key in keys}, **paging)


def found(connection, wanted):
    return [each.id for each in matching(connection, wanted, NOW)]


def assert_as_scanned(database, filters):
    with database.read() as connection:
        with_index = [found(connection, each) for each in filters]
        connection.exec_driver_sql("BEGIN")
        assert connection.exec_driver_sql("DELETE FROM search_blocks").rowcount
        for wanted, ids in zip(filters, with_index, strict=True):
            assert ids == found(connection, wanted), wanted
        connection.rollback()
    return with_index


@pytest.mark.parametrize("few", [5000, 40])  # so that every way of searching is taken
def test_it_finds_what_a_scan_finds(database, labels, monkeypatch, few):
    monkeypatch.setattr("preservation.archive.documents.filters._FEW", few)
    monkeypatch.setattr("preservation.archive.documents.filters._FEW_OF_MANY", few // 10)
    chance = random.Random(few)
    filters = [filter_for(chance, chance.choice(labels)) for _ in range(40)]
    filters += [Filter(search=each, limit=50) for each in (".pdf", "zz/", "\uffff", "\0", "\n")]
    sizes = {len(each) for each in assert_as_scanned(database, filters)}
    assert {0, 1, 20} <= sizes


def test_it_leaves_few_rows_to_read(database, labels):
    with database.read() as connection:
        candidates = search_index.candidates(connection, ["nobody"], [], false())
    assert candidates.count == len(labels) + 1 - 2 * BLOCK  # those of the last block


@pytest.mark.parametrize(
    ("columns", "condition"),
    [
        ({"name": "Quokka"}, "name"),
        ({"folded_names": "quokka"}, "name"),
        ({"reference": "Quokka"}, "reference"),
        ({"folded_reference": "quokka"}, "reference"),
        ({"signers": "Quokka"}, "signer"),
        ({"folded_signers": "quokka"}, "signer"),
        ({"tags": ",quokka,"}, "tag"),
    ],
)
def test_a_change_of_words_is_found_at_once(database, columns, condition):
    unfolded = "coalesce(folded_names, folded_reference, folded_signers) IS NULL"
    with database.write() as connection:
        query = f"SELECT id FROM documents WHERE {unfolded} AND rowid < {BLOCK} LIMIT 1"
        document = connection.exec_driver_sql(query).scalar_one()
        catalog.update_documents(connection, [(document, 1, columns)])
        assert found(connection, Filter(**{condition: "quokka"}, limit=5)) == [document]
    assert search_index.missing_blocks(database) == [0]


def test_a_renewal_leaves_it_alone(database, labels):
    with database.write() as connection:
        row = catalog.document_row(connection, labels[0].id)
        same = {"signers": row.signers, "folded_signers": row.folded_signers}
        catalog.update_documents(connection, [(row.id, 1, same | {"revisions": 2})])
    assert search_index.missing_blocks(database) == []


def test_a_change_while_a_block_is_built_is_not_lost(database, labels):
    def rename(name):
        with closing(sqlite3.connect(database.url.database, timeout=0)) as other, other:
            other.execute("UPDATE documents SET folded_names = ? WHERE rowid = 1", [name])

    def rename_before_the_write(connection, cursor, statement, *_):
        if statement == "BEGIN IMMEDIATE":
            rename("quokka")

    rename("wombat")
    event.listen(database.engine, "before_cursor_execute", rename_before_the_write)
    search_index.complete(database, Event())
    with database.read() as connection:
        assert found(connection, Filter(search="quokka")) == [labels[0].id]


def test_a_rowid_that_is_used_again_is_found(database):
    with database.write() as connection:
        connection.exec_driver_sql(f"DELETE FROM documents WHERE rowid >= {2 * BLOCK}")
        connection.exec_driver_sql(f"DELETE FROM documents WHERE rowid = {2 * BLOCK - 1}")
    search_index.complete(database, Event())
    new = add_rows(database, random.Random(2), 3)
    search_index.complete(database, Event())
    results = assert_as_scanned(database, [Filter(name=each.name) for each in new])
    assert all(label.id in ids for label, ids in zip(new, results, strict=True))


def test_a_restored_dump_has_other_rowids(database, labels, tmp_path):
    with database.write() as connection:
        connection.exec_driver_sql(f"DELETE FROM documents WHERE rowid = {BLOCK + 5}")
    search_index.complete(database, Event())
    with (
        closing(sqlite3.connect(database.url.database)) as live,
        closing(sqlite3.connect(tmp_path / "restored.db")) as copy,
    ):
        copy.executescript("\n".join(live.iterdump()))
    with opened(tmp_path / "restored.db") as restored:
        assert search_index.missing_blocks(restored) == [1]
        moved = [Filter(name=each.name, limit=5) for each in labels[BLOCK + 10 :: 500]]
        assert all(assert_as_scanned(restored, moved))
        with restored.write() as connection:  # any deletion drops what no longer fits
            connection.exec_driver_sql(f"DELETE FROM documents WHERE rowid = {2 * BLOCK + 50}")
            blocks = connection.exec_driver_sql("SELECT DISTINCT block FROM search_bitmaps")
            assert blocks.all() == [(0,)]


def test_passes_build_it_and_a_deletion_erases_it(office):
    [document] = office.protected()
    office.cli("edit", document, "--reference", "Quokka")
    # Rows far apart stand for a large archive.
    [other] = office.add_samples()
    office.sql(f"UPDATE documents SET rowid = {BLOCK} WHERE id = :id", id=other)

    def bitmaps():
        return {bits for (bits,) in office.sql("SELECT bits FROM search_bitmaps")}

    def in_files(data):
        return any(data in each.read_bytes() for each in office.folder.glob("archive.db*"))

    office.run()
    [only_its_bit] = bitmaps()
    assert [each["id"] for each in office.json("list", "--reference", "QUOK")] == [document]
    office.cli("edit", document, "--reference", "Wombat")
    assert bitmaps() == set()
    with office.start("run") as daemon:
        try:
            until(bitmaps)
        finally:
            daemon.terminate()
    assert in_files(only_its_bit)
    office.cli("delete", document, "--reason", "retention over")
    assert bitmaps() == set() and not in_files(only_its_bit)


def test_an_index_from_before_tags_had_three_buckets_is_dropped(tmp_path):
    path = tmp_path / "archive.db"
    with closing(Database(database_url(path.name, tmp_path))) as database:
        database.migrate()
        with database.write() as connection:
            connection.exec_driver_sql("UPDATE alembic_version SET version_num = '0007'")
            connection.exec_driver_sql("INSERT INTO search_blocks VALUES (0, 4096, 'next')")
            connection.exec_driver_sql("INSERT INTO search_bitmaps VALUES (0, 1, x'01')")
        database.migrate()
        with database.read() as connection:
            for table in ("search_blocks", "search_bitmaps"):
                assert connection.exec_driver_sql(f"SELECT * FROM {table}").all() == []
