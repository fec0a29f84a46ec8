"""Signed XML as a file of its own, augmented by the steps that a renewal takes."""

from contextlib import contextmanager

from preservation.archive.database.properties import ValidationCache
from preservation.basics.content import Content
from preservation.evidence.signatures.walk import judge
from preservation.formats.readback import read_back
from preservation.formats.registry import read_file
from preservation.library.operations import open_services
from preservation.worker.renewal.kept_tokens import KeepingTimestamper
from tests.helpers.xml_signing import DS, HERE, encoded, reference, sign_xml, transform


def enveloping(signer, data=b"Pay 100"):
    held = f'<ds:Object Id="data" Encoding="{DS}base64">{encoded(data)}</ds:Object>'
    return sign_xml(HERE, signer, reference("#data", transform(DS + "base64")), objects=held)


def recoded(xml, name, codec, mark=""):
    text = xml.decode().partition("?>")[2]
    declared = f'{mark}<?xml version="1.0" encoding="{name}"?>{text}'
    return declared.encode(codec, "xmlcharrefreplace")


def read(xml):
    return read_file(Content.of(xml), ())


@contextmanager
def augmenting(office, *, urgent=False):
    """Gives a function from a file to its next revision, which has been read back."""
    with office.repository() as repository, open_services(repository, online=True) as services:
        renewal = services.renewal()
        validator, cache = renewal.validator, ValidationCache(repository.database)
        timestamper = KeepingTimestamper(cache, validator, renewal.timestamper, urgent)

        def augment(xml, *, stamps=True):
            document = read(xml)
            before = validator.validate(document.evidence)
            update = document.data_revision(before.judgement, timestamper if stamps else None)
            after = read_back(document, update)
            assert after.content.read(0, after.content.size) == update
            assert not judge(after.evidence, validator.rules, office.now, before.outside).to_embed
            return update

        yield augment


def augmented(office, xml, *, stamps=True, urgent=False):
    with augmenting(office, urgent=urgent) as augment:
        return augment(xml, stamps=stamps)
