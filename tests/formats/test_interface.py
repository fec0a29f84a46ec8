"""A new format is kept with no change to intake or renewal."""

import hashlib
from dataclasses import dataclass
from functools import partial

from preservation.archive.store import layout
from preservation.basics.content import Content
from preservation.evidence.model import Evidence, Kind, Signature, read_item
from preservation.formats import cms, registry
from preservation.formats.file_types import FileType
from preservation.formats.interface import Format
from preservation.library.operations import open_services
from preservation.worker.intake.deliveries import deliveries
from preservation.worker.renewal.step import Task

NOTES = FileType(".txt", "text/plain", appends=True, takes_timestamps=True)


@dataclass
class Draft:
    before: bytes
    data: bytes

    def imprint(self, name):
        return hashlib.new(name, self.before + self.data).digest()

    def complete(self, token):
        return self.data + b"stamp %b\n" % token.hex().encode()


class Notebook:
    """Lines of text. A revision adds lines of validation data, and a stamp over all before it."""

    file_type = NOTES

    def __init__(self, content, *_):
        self.content, signatures, positions, end = content, [], {}, 0
        for line in content.lines():
            word, _, value = line.decode().partition(" ")
            start, end = end, end + len(line) + 1
            if word == "data":
                positions[read_item(bytes.fromhex(value))] = end
            elif word == "stamp":
                digester = partial(content.digest, ranges=[(0, start)])
                token = cms.read_token(bytes.fromhex(value), digester)
                stamp = Signature(Kind.DOCUMENT_TIMESTAMP, "", "", end, token.signed, token)
                signatures.append(stamp)
                positions = dict.fromkeys(stamp.validation_data, end + 1) | positions
        self.evidence = Evidence(content.size, tuple(signatures), positions)

    def extended(self, update):
        return Notebook(self.content.extended(update))

    def prepare_revision(self, judgement, _timestamper):
        data = b"".join(b"data %b\n" % each.der.hex().encode() for each in judgement.to_embed)
        return lambda _room: Draft(self.content.read(0, self.content.size), data)


def test_a_format_of_a_few_lines_is_taken_in_and_renewed(office, monkeypatch):
    def recognises(content):
        return content.read(0, 8) == b"notebook"

    notebooks = Format(recognises, lambda _: None, Notebook, Notebook, Notebook, NOTES)
    monkeypatch.setattr(layout, "FILE_TYPES", (*layout.FILE_TYPES, NOTES))
    monkeypatch.setattr(registry, "FORMATS", [*registry.FORMATS, notebooks])
    [delivery] = deliveries([office.write("notes", b"notebook\nPay 100\n")], True, office.folder)
    for reason in ("first time-stamp", "renewal", "renewal"):
        with office.repository() as repository, open_services(repository, online=True) as services:
            outcome = services.renewal().run(Task(services.intake().run(delivery).id))
        assert (outcome.state, outcome.renewed) == ("protected", [reason]), outcome
        office.wait_until_due()
    kept = Notebook(Content.of(office.export(outcome.document_id))).evidence
    assert [each.signed.intact for each in kept.signatures] == [True] * 3
