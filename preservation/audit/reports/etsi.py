"""A validation report in the XML of ETSI TS 119 102-2 V1.4.1. It is not signed.

What the schema has no element for is given as report data, with a type under `urn:preservation:`.
"""

import base64
from collections.abc import Iterator
from datetime import datetime

from lxml import etree
from lxml.builder import ElementMaker

from preservation.audit.reports.facts import (
    CertificateFacts,
    Grounds,
    RevocationFacts,
    SignatureFacts,
    StampFacts,
    Tense,
    ValidationReport,
)
from preservation.basics.errors import UsageError
from preservation.evidence.terms import Verdict
from preservation.text import day, instant, printable

NAMESPACE = "http://uri.etsi.org/19102/v1.4.1#"
_DSIG = "http://www.w3.org/2000/09/xmldsig#"
_ETSI, _OWN = "urn:etsi:019102:", "urn:preservation:report:"
_SHA256 = "http://www.w3.org/2001/04/xmlenc#sha256"
_FILE = "file"  # the id of the object that was judged
_REASONS = {
    "unspecified": "unspecified",
    "key_compromise": "keyCompromise",
    "ca_compromise": "cACompromise",
    "affiliation_changed": "affiliationChanged",
    "superseded": "superseded",
    "cessation_of_operation": "cessationOfOperation",
    "certificate_hold": "certificateHold",
    "privilege_withdrawn": "privilegeWithdrawn",
}

V = ElementMaker(namespace=NAMESPACE, nsmap={None: NAMESPACE, "ds": _DSIG})
DS = ElementMaker(namespace=_DSIG, nsmap={"ds": _DSIG})

Element = etree._Element


def as_etsi(report: ValidationReport) -> bytes:
    if report.tense is Tense.FUTURE:
        raise UsageError(
            "An ETSI report cannot say that it is a forecast; for a day to come, ask for HTML."
        )
    results = [_signature(each, report) for each in report.signatures] or [_no_signature(report)]
    root = V.ValidationReport(*results, V.SignatureValidationObjects(*_objects(report)))
    root.addprevious(etree.Comment("Written by preservation"))
    return etree.tostring(
        root.getroottree(), xml_declaration=True, encoding="UTF-8", pretty_print=True
    )


def _signature(signature: SignatureFacts, report: ValidationReport) -> Element:
    result, grounds = signature.result, signature.grounds
    facts = [("reason", result.reason), ("level", result.level), ("attachment", result.attachment)]
    facts += [("warning", each) for each in result.warnings]
    facts += [("change", each) for each in result.changes]
    name = [V.DAIdentifier(_text(result.field))] if result.field else []
    element: Element = V.SignatureValidationReport(
        V.SignatureIdentifier(
            V.HashOnly("false"), V.DocHashOnly("false"), *name, id=signature.label
        ),
        V.ValidationTimeInfo(
            V.ValidationTime(instant(report.at)),
            _proof("BestSignatureTime", grounds.proved_at or report.at, grounds.proved_by),
        ),
        *_attributes(signature, report),
        *_signer(grounds),
        V.SignatureValidationProcess(
            V.SignatureValidationProcessID(f"{_ETSI}validationprocess:LTA")
        ),
        _status(result.verdict, result.sub_indication, "total-", grounds, facts + _about(report)),
    )
    return element


def _no_signature(report: ValidationReport) -> Element:
    """The schema asks for one result. Each time-stamp has its own, among the objects."""
    facts = [("reason", "No signature was judged."), *_about(report)]
    element: Element = V.SignatureValidationReport(
        _status(Verdict.INDETERMINATE, None, "", None, facts)
    )
    return element


def _about(report: ValidationReport) -> list[tuple[str, str | None]]:
    """What holds for the whole document."""
    method = report.method
    version = f", version {method.policy_version}" if method.policy_version else ""
    return [
        (
            "sandbox",
            "For practice only. Its time-stamps prove nothing." if method.sandbox else None,
        ),
        ("document-verdict", report.verdict),
        ("document-answer", " ".join(report.answer.sentences)),
        *(("document-warning", each) for each in report.warnings),
        ("policy", f"{method.policy}, issued {day(method.policy_issued)}{version}"),
        ("program", f"{method.program}, code version {method.code_version}"),
    ]


def _attributes(signature: SignatureFacts, report: ValidationReport) -> list[Element]:
    result = signature.result
    found = [V.SigningTime(V.Time(instant(result.time)))] if result.time else []
    names = {
        "signature": "SignatureTimeStamp",
        "content": "AllDataObjectsTimeStamp",
        "archive": "ArchiveTimeStamp",
    }
    found += [
        V(
            names[each.kind],
            _reference("AttributeObject", each.label),
            V.TimeStampValue(instant(each.time)),
        )
        for each in report.stamps
        if each.inside == signature.label and each.time
    ]
    if result.kind != "xades" and result.sub_filter:
        found.append(V.SubFilter(V.SubFilterElement(_text(result.sub_filter))))
    return [V.SignatureAttributes(*found)] if found else []


def _signer(grounds: Grounds) -> list[Element]:
    return [
        V.SignerInformation(_reference("SignerCertificate", _id(each)), V.Signer(_text(each.name)))
        for each in grounds.path[:1]
    ]


def _status(
    verdict: Verdict,
    sub_indication: str | None,
    prefix: str,
    grounds: Grounds | None,
    facts: list[tuple[str, str | None]],
) -> Element:
    """A signature passes or fails with the prefix "total-", and a time-stamp without."""
    main = verdict if verdict is Verdict.INDETERMINATE else prefix + verdict
    status: Element = V.SignatureValidationStatus(V.MainIndication(f"{_ETSI}mainindication:{main}"))
    if sub_indication:
        status.append(V.SubIndication(f"{_ETSI}subindication:{sub_indication}"))
    data = V.AssociatedValidationReportData(*(_rests_on(grounds) if grounds else ()))
    facts = [*facts, *(_in_words(grounds) if grounds else ())]
    typed = [
        V.ReportData(V.Type(_OWN + kind), V.Value(_text(text))) for kind, text in facts if text
    ]
    if typed:
        data.append(V.AdditionalValidationReportData(*typed))
    status.append(data)
    return status


def _rests_on(grounds: Grounds) -> Iterator[Element]:
    ids = list(map(_id, grounds.path))
    if grounds.anchor:
        yield _reference("TrustAnchor", ids[-1])
    if ids:
        between = ids[1:-1] if grounds.anchor else ids[1:]
        yield V.CertificateChain(
            _reference("SigningCertificate", ids[0]),
            *(_reference("IntermediateCertificate", each) for each in between),
            *([_reference("TrustAnchor", ids[-1])] if grounds.anchor else []),
        )
    for each in dict.fromkeys(map(_id, grounds.revocation)):
        yield _reference("RelatedValidationObject", each)
    in_path = (each for each in grounds.revocation if f"C-{each.about_sha256}" in ids)
    revoked = next((each for each in in_path if each.revoked_at), None)
    if revoked and revoked.revoked_at:
        reason = _REASONS.get(revoked.reason or "")
        yield V.RevocationStatusInformation(
            _reference("ValidationObjectId", f"C-{revoked.about_sha256}"),
            V.RevocationTime(instant(revoked.revoked_at)),
            *([V.RevocationReason(f"{_ETSI}revocationReason:{reason}")] if reason else []),
            _reference("RevocationObject", _id(revoked)),
        )


def _in_words(grounds: Grounds) -> Iterator[tuple[str, str | None]]:
    yield "anchor", grounds.anchor.why if grounds.anchor else None
    for each in grounds.algorithms:
        yield "algorithm", f"{each.name} ({each.standing})"
    for name in grounds.without_data:
        yield "no-revocation-data", name


def _objects(report: ValidationReport) -> Iterator[Element]:
    yield _object(_FILE, "signedData", _digest(report.file.sha256))
    every = [
        *(each.grounds for each in report.signatures),
        *(each.grounds for each in report.stamps),
    ]
    answers = [answer for each in every for answer in each.revocation]
    certificates = [*(c for each in every for c in each.path), *(each.signer for each in answers)]
    for certificate in dict.fromkeys(certificates):
        yield _object(_id(certificate), "certificate", _digest(certificate.sha256))
    for answer in {each.sha256: each for each in answers}.values():
        kind = "CRL" if answer.kind == "crl" else "OCSPResponse"
        element = _object(_id(answer), kind, _digest(answer.sha256))
        if answer.proved_at:
            element.append(_proof("POE", answer.proved_at, answer.proved_by))
        yield element
    yield from map(_stamp, report.stamps)
    for number, record in enumerate(report.evidence_records, 1):
        about = V.direct(f"RFC 4998 record of the revision of {record.size} bytes")
        element = _object(f"E{number}", "evidencerecord", about)
        if record.proved_at:
            element.append(V.POEProvisioning(V.POETime(instant(record.proved_at))))
        sub_indication = record.stamps[0].sub_indication
        status = _status(record.verdict, sub_indication, "", None, [("reason", record.reason)])
        element.append(V.ValidationReport(status))
        yield element


def _stamp(stamp: StampFacts) -> Element:
    grounds = stamp.grounds
    about = f"{stamp.kind} time-stamp, serial {stamp.serial}, by {stamp.tsa or 'an unknown TSA'}"
    element = _object(stamp.label, "timestamp", V.direct(_text(about)))
    if grounds.proved_at:
        element.append(_proof("POE", grounds.proved_at, grounds.proved_by))
    if stamp.time and stamp.verdict is Verdict.PASSED:
        element.append(V.POEProvisioning(V.POETime(instant(stamp.time))))
    status = _status(stamp.verdict, stamp.sub_indication, "", grounds, [("reason", stamp.reason)])
    element.append(V.ValidationReport(*_signer(grounds), status))
    return element


def _object(name: str, kind: str, representation: Element) -> Element:
    element: Element = V.ValidationObject(
        V.ObjectType(f"{_ETSI}validationObject:{kind}"),
        V.ValidationObjectRepresentation(representation),
        id=name,
    )
    return element


def _proof(tag: str, time: datetime, stamp: str | None) -> Element:
    element: Element = V(tag, V.POETime(instant(time)), V.TypeOfProof(f"{_ETSI}poetype:validation"))
    if stamp:
        element.append(_reference("POEObject", stamp))
    return element


def _digest(sha256: str) -> Element:
    value = base64.b64encode(bytes.fromhex(sha256)).decode()
    element: Element = V.DigestAlgAndValue(
        DS.DigestMethod(Algorithm=_SHA256), DS.DigestValue(value)
    )
    return element


def _reference(tag: str, name: str) -> Element:
    element: Element = V(tag, VOReference=name)
    return element


def _id(item: CertificateFacts | RevocationFacts) -> str:
    return f"{'C' if isinstance(item, CertificateFacts) else 'R'}-{item.sha256}"


def _text(text: str) -> str:
    """XML has no way to write these two."""
    return printable(text).replace("\ufffe", "\\ufffe").replace("\uffff", "\\uffff")
