"""The search table changes no result, is never stale, and keeps nothing of a deleted document."""

import random
import shutil
from contextlib import closing
from datetime import UTC, datetime

import pytest
from sqlalchemy import insert

from preservation.archive.database.connection import Database, database_url
from preservation.archive.database.tables import Document
from preservation.archive.documents import catalog, search
from preservation.archive.documents.filters import Filter, matching
from preservation.archive.store.labels import Label
from preservation.text import searchable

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
        search.refresh(connection, [label.id for label in labels])
    return labels


def opened(file):
    return closing(Database(database_url(file.name, file.parent)))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    file = tmp_path_factory.mktemp("search") / "archive.db"
    with opened(file) as database:
        database.migrate()
        labels = add_rows(database, random.Random(1), 2000)
    return file, labels


@pytest.fixture
def labels(original):
    return original[1]


@pytest.fixture
def database(original, tmp_path):
    shutil.copy(original[0], tmp_path / "archive.db")
    with opened(tmp_path / "archive.db") as database:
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


@pytest.mark.parametrize("few", [5000, 40])  # so that every way of searching is taken
def test_it_finds_what_a_scan_finds(database, labels, monkeypatch, few):
    monkeypatch.setattr("preservation.archive.documents.filters._FEW", few)
    chance = random.Random(few)
    filters = [filter_for(chance, chance.choice(labels)) for _ in range(40)]
    filters += [Filter(search=each, limit=50) for each in (".pdf", "zz/", "\uffff", "\0", "\n")]
    with database.read() as connection:
        results = [found(connection, wanted) for wanted in filters]
        monkeypatch.setattr("preservation.archive.documents.filters._few_that_fit", lambda *_: None)
        for wanted, ids in zip(filters, results, strict=True):
            assert ids == found(connection, wanted), wanted
    assert {0, 1, 20} <= set(map(len, results))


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
        query = f"SELECT id FROM documents WHERE {unfolded} LIMIT 1"
        document = connection.exec_driver_sql(query).scalar_one()
        catalog.update_documents(connection, [(document, 1, columns)])
        assert found(connection, Filter(**{condition: "quokka"}, limit=5)) == [document]


@pytest.mark.both_databases
def test_each_way_of_changing_a_document_keeps_it_current_and_a_deletion_erases_it(office):
    def listed(*condition):
        return [row["id"] for row in office.json("list", *condition)]

    [document] = office.add_samples()
    signer = office.info(document).signers
    assert listed("--name", "SAMPLE") == listed("--signer", signer.upper()) == [document]
    office.cli("edit", document, "--reference", "Quokka")
    office.cli("edit", document, "--reference", "Wombat")
    assert (listed("--reference", "QUOK"), listed("--reference", "WOMB")) == ([], [document])
    office.lose_database()
    office.cli("rebuild")
    assert listed("--reference", "WOMB") == listed("--signer", signer) == [document]
    office.cli("delete", document, "--reason", "retention over")
    assert office.sql("SELECT * FROM search_texts") == []
    assert not any(b"Wombat" in file.read_bytes() for file in office.folder.glob("archive.db*"))
