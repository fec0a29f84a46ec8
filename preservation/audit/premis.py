"""Documents and their events as PREMIS 3."""

import json
from collections.abc import Iterable, Mapping

from lxml import etree
from lxml.builder import ElementMaker

from preservation.archive.documents.queries import DocumentInfo
from preservation.archive.ledger.history import EventInfo
from preservation.formats.file_types import TypedContent
from preservation.text import instant
from preservation.x509.certificate import fingerprint

NAMESPACE = "http://www.loc.gov/premis/v3"
_XSI = "http://www.w3.org/2001/XMLSchema-instance"

# Terms of the Library of Congress's event type vocabulary, where it has one that fits.
EVENT_TYPES = {
    "intake": "ingestion",
    "judgement": "digital signature validation",
    "reassessment": "digital signature validation",
    "renewal": "digital signature generation",
    "adoption": "recovery",
    "fixity": "fixity check",
    "export": "exporting",
    "edit": "metadata modification",
}

P = ElementMaker(namespace=NAMESPACE, nsmap={None: NAMESPACE, "xsi": _XSI})


def premis(
    document: DocumentInfo,
    path: str,
    content: TypedContent,
    events: Iterable[EventInfo],
    records: Mapping[str, bytes],
) -> bytes:
    """`records` are its evidence records, by their paths."""
    file = P.object(
        _identifier("object", "preservation id", document.id),
        P.objectCharacteristics(
            P.fixity(P.messageDigestAlgorithm("SHA-256"), P.messageDigest(content.sha256())),
            P.size(str(content.size)),
            P.format(P.formatDesignation(P.formatName(content.file_type.media_type))),
        ),
        P.originalName(document.name),
        P.storage(
            P.contentLocation(P.contentLocationType("path in bag"), P.contentLocationValue(path))
        ),
        {f"{{{_XSI}}}type": "file"},
    )
    described = (_record(name, data, document.id) for name, data in records.items())
    root = P.premis(
        file, *described, *(_event(each, document.id) for each in events), version="3.0"
    )
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _record(path: str, data: bytes, document_id: str) -> etree._Element:
    sha256 = fingerprint(data)
    element: etree._Element = P.object(
        _identifier("object", "SHA-256", sha256),
        P.objectCharacteristics(
            P.fixity(P.messageDigestAlgorithm("SHA-256"), P.messageDigest(sha256)),
            P.size(str(len(data))),
            P.format(P.formatDesignation(P.formatName("Evidence Record Syntax (RFC 4998)"))),
        ),
        P.storage(
            P.contentLocation(P.contentLocationType("path in bag"), P.contentLocationValue(path))
        ),
        P.relationship(
            P.relationshipType("reference"),
            P.relationshipSubType("documents"),
            _identifier("relatedObject", "preservation id", document_id),
        ),
        {f"{{{_XSI}}}type": "file"},
    )
    return element


def _event(event: EventInfo, document_id: str) -> etree._Element:
    note = [P.eventOutcomeDetail(P.eventOutcomeDetailNote(event.note))] if event.note else []
    detail = event.detail | {"ledger_hash": event.hash, "ledger_kind": event.kind}
    element: etree._Element = P.event(
        _identifier("event", "ledger number", str(event.id)),
        P.eventType(EVENT_TYPES.get(event.kind, event.kind)),
        P.eventDateTime(instant(event.at)),
        P.eventDetailInformation(P.eventDetail(json.dumps(detail))),
        P.eventOutcomeInformation(P.eventOutcome(event.outcome), *note),
        _identifier("linkingAgent", "actor", event.actor),
        _identifier("linkingObject", "preservation id", document_id),
    )
    return element


def _identifier(of: str, kind: str, value: str) -> etree._Element:
    element: etree._Element = P(
        f"{of}Identifier", P(f"{of}IdentifierType", kind), P(f"{of}IdentifierValue", value)
    )
    return element
