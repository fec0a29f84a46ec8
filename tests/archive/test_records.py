"""Manifests, retention, holds and deletion."""

import random
from datetime import date

import pytest

from preservation import UsageError
from preservation.archive.management.manifest import read_manifest
from preservation.sandbox.samples import signed_pdf
from tests.helpers.office import DAY, YEAR, assert_whole

pytestmark = [pytest.mark.both_databases, pytest.mark.quick]

CLEAN = """\
path,reference,tags,retain until
ä/a.pdf,Bär-1,"deeds, land",2035-12-31
b.pdf,007,,2040-02-01
"""


def read(tmp_path, saved, **options):
    (tmp_path / "ä").mkdir(exist_ok=True)
    (tmp_path / "ä/a.pdf").touch()
    (tmp_path / "m.csv").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    return read_manifest(tmp_path / "m.csv", **options).entries


def dated(first, second):
    return CLEAN.replace("2035-12-31", first).replace("2040-02-01", second)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t").replace("deeds\t", "Deeds;"),
        "Transfer list, spring\n,,,\n\n"
        + CLEAN.replace("path,reference", " PATH , Reference")
        + ",,,\n\n",
        CLEAN.replace("retain until", "Retain_Until").replace("ä/", "ä\\"),
        dated("31.12.2035", "1.2.2040"),
        dated("31/12/2035", "01/02/2040"),
        dated("12/31/2035 0:00", "2/1/2040"),
        dated("31-Dec-2035", '"February 1, 2040"'),
        dated("2035/12/31", "2040-02-01T00:00:00Z"),
    ],
)
def test_a_manifest_as_people_save_it_means_the_same(tmp_path, saved):
    clean = read(tmp_path, CLEAN)
    assert (clean[0].metadata.tags, clean[1].metadata.retain_until) == (
        ("deeds", "land"),
        date(2040, 2, 1),
    )
    assert read(tmp_path, saved) == clean


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (CLEAN.encode("cp1252"), "line 2 is in a code page"),
        (dated("2035-12-31", "01/02/2040"), 'line 3: "01/02/2040" may be day/month or month/day'),
        (dated("31.12.35", ""), "not a full date"),
        (dated("49674", ""), "not a full date"),
        (CLEAN.replace("retain", "retian"), 'is it "retain_until"'),
        (CLEAN.replace('"', ""), "line 2 has more cells"),
        (CLEAN + "b.pdf,008,,\n", "line 4 lists b.pdf again"),
        (CLEAN.replace('land"', "land"), "is a quote not closed"),
        ("a.pdf,A-1\n", "no heading row"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, saved, words):
    with pytest.raises(UsageError, match=words):
        read(tmp_path, saved)


def test_a_manifest_sets_metadata_and_retention_only_lists(office):
    for name in ("ä/a.pdf", "b.pdf"):
        office.write(name, signed_pdf(office.sandbox, "B-LTA", name))
    office.cli(
        "add", "--manifest", office.write("m.csv", CLEAN.encode("cp1252")), "--encoding", "cp1252"
    )
    assert [(d["name"], d["reference"], d["tags"]) for d in office.json("list")] == [
        ("b.pdf", "007", []),
        ("ä/a.pdf", "Bär-1", ["deeds", "land"]),
    ]
    assert (
        "kept until 2035-12-31" in office.cli("delete", "a.pdf", "--reason", "x", expect=1).stderr
    )
    office.wait(10 * YEAR)
    office.run()
    assert [each["name"] for each in office.json("list", "--disposable")] == ["ä/a.pdf"]
    office.cli("hold", "a.pdf", "--reason", "lawsuit")
    assert office.json("list", "--disposable") == []
    assert "lawsuit" in office.cli("delete", "a.pdf", "--reason", "x", "--early", expect=1).stderr
    office.cli("hold", "a.pdf", "--release")
    office.cli("delete", "a.pdf", "--reason", " ", expect=2)
    assert len(office.documents()) == 2


def test_deletion_leaves_a_tombstone_and_nothing_personal(office, provider):
    (office.place / "kept/replica").mkdir(parents=True)
    office.configure(replica=office.place / "kept/replica", export_to=office.place / "kept/current")
    pdf = signed_pdf(office.sandbox, "B-B", "x", provider.issue("Erika Mustermann"))
    office.cli("add", office.write("Mustermann.pdf", pdf[:-99]), expect=1)
    document = office.add(pdf, "Mustermann.pdf")
    office.cli("edit", document, "--reference", "Mustermann/1", "--tag", "Mustermann")
    office.add_samples()
    office.settle()
    office.wait(DAY)
    office.run()

    def traces():
        files = [
            path
            for root in (office.folder, office.place / "kept")
            for path in root.rglob("*")
            if path.is_file()
        ]
        spellings = (b"ustermann", b"ustermann".hex().encode())
        return [
            path
            for path in files
            if any(each in path.read_bytes().lower() + bytes(path) for each in spellings)
        ]

    assert len(traces()) > 5
    office.cli("delete", document, "--reason", "retention over")
    assert traces() == []
    *_, tombstone = office.json("audit", document[:10])
    assert (tombstone["kind"], tombstone["note"]) == ("deletion", "retention over")
    assert_whole(office, revisions=2)

    office.lose_database()
    office.cli("rebuild")
    assert len(office.documents()) == 1
    assert office.add(pdf, "again.pdf") == document
    office.cli("rebuild")
    assert len(office.documents()) == 2


def test_a_name_too_long_for_an_index_stops_nothing(office):
    [document] = office.protected()
    long = "".join(map(chr, random.Random(1).sample(range(0x4E00, 0x9FFF), 1000)))
    office.cli("edit", document, "--name", long, "--reference", long)
    assert office.run().ok
    assert office.info(document).name.startswith(long[:800])
