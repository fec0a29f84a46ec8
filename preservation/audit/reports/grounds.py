"""Reads out of a judgement what each verdict rests on. It decides nothing."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import pairwise

from preservation.audit.reports import provers
from preservation.audit.reports.facts import (
    AlgorithmFacts,
    AnchorFacts,
    CertificateFacts,
    Grounds,
    RevocationFacts,
    SignatureFacts,
    StampFacts,
)
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Check
from preservation.evidence.model import Signed
from preservation.evidence.policy import FOREVER, NEVER
from preservation.evidence.signatures.assessments import Assessment, Stamp
from preservation.evidence.signatures.judgement import Judgement
from preservation.evidence.signatures.report import SignatureReport
from preservation.evidence.terms import Verdict
from preservation.text import day
from preservation.x509.algorithms import Algorithm
from preservation.x509.certificate import Certificate, fingerprint, issued_by
from preservation.x509.names import name_parts
from preservation.x509.revocation import Crl, RevocationData, Statement, statement

_NAME_PARTS = {
    "2.5.4.3": "CN",
    "2.5.4.4": "SN",
    "2.5.4.5": "serialNumber",
    "2.5.4.6": "C",
    "2.5.4.7": "L",
    "2.5.4.8": "ST",
    "2.5.4.10": "O",
    "2.5.4.11": "OU",
    "2.5.4.12": "title",
    "2.5.4.42": "GN",
    "2.5.4.97": "organizationIdentifier",
    "1.2.840.113549.1.9.1": "emailAddress",
}


def certificate_facts(certificate: Certificate) -> CertificateFacts:
    return CertificateFacts(
        name=certificate.name,
        subject=_written(certificate.subject_der) if certificate.subject_der else "",
        issuer=_written(certificate.issuer_der),
        serial=f"{certificate.serial:X}",
        not_before=certificate.not_before,
        not_after=certificate.not_after,
        sha256=certificate.fingerprint,
    )


def _written(name: bytes) -> str:
    parts = name_parts(name).items()
    return ", ".join(f"{_NAME_PARTS.get(kind, kind)}={value}" for kind, value in parts)


@dataclass(frozen=True)
class _Place:
    kind: str
    entry: Assessment | None  # that is it or holds it; None in an evidence record
    prover: Stamp | None


@dataclass(frozen=True)
class GroundsReader:
    judgement: Judgement
    trust: Trust
    why_trusted: Mapping[str, str]  # by fingerprint, for anchors that are an archive's own

    def signatures(self, results: list[SignatureReport]) -> list[SignatureFacts]:
        """`results` are those of the same judgement."""
        found = []
        for entry, result in zip(self.judgement.all_assessments, results, strict=True):
            if entry.stamp is None:
                prover = provers.over_entry(self.judgement, entry)
                grounds = self._grounds(entry.check, entry.signature.signed, entry, prover)
                found.append(SignatureFacts(self._signature_labels[entry], result, grounds))
        return found

    def stamps(self) -> list[StampFacts]:
        return [self._stamp(stamp, place) for stamp, place in self._places.items()]

    @cached_property
    def _signature_labels(self) -> dict[Assessment, str]:
        signatures = (each for each in self.judgement.all_assessments if each.stamp is None)
        return {each: f"S{number}" for number, each in enumerate(signatures, 1)}

    @cached_property
    def _places(self) -> dict[Stamp, _Place]:
        """Every token, by its time."""
        judgement, places = self.judgement, {}
        for entry in judgement.all_assessments:
            if entry.stamp:
                places[entry.stamp] = _Place(
                    "document", entry, provers.over_entry(judgement, entry)
                )
            kinds = dict.fromkeys(entry.signature_stamps, "signature")
            kinds |= dict.fromkeys(entry.archive_stamps, "archive")
            for stamp in entry.inner_stamps:
                prover = provers.over_inner_stamp(judgement, entry, stamp)
                places[stamp] = _Place(kinds.get(stamp, "content"), entry, prover)
        for stamp in judgement.record_stamps:
            if self._shown_as[stamp] is stamp:
                places[stamp] = _Place("record", None, provers.over_record_stamp(judgement, stamp))
        return dict(sorted(places.items(), key=lambda each: each[0].token.time or FOREVER))

    @cached_property
    def _shown_as(self) -> dict[Stamp, Stamp]:
        """The records of several revisions share their later tokens. Those are listed once."""
        first: dict[tuple[object, ...], Stamp] = {}
        shown = {}
        for stamp in self.judgement.record_stamps:
            token = stamp.token
            key = token.signed.signer, token.serial, token.time, stamp.check.fault
            shown[stamp] = first.setdefault(key, stamp)
        return shown

    @cached_property
    def _stamp_labels(self) -> dict[Stamp, str]:
        labels = {each: f"T{number}" for number, each in enumerate(self._places, 1)}
        return labels | {each: labels[shown] for each, shown in self._shown_as.items()}

    def _stamp(self, stamp: Stamp, place: _Place) -> StampFacts:
        judgement, token, entry = self.judgement, stamp.token, place.entry
        # Where it stands in for a signature, the changes after it count against it too.
        subject = next((each for each in judgement.subjects if each.stamp is stamp), None)
        fault = judgement.fault_of(subject) if subject else stamp.check.fault
        changes = (change.description for change in subject.changes) if subject else ()
        return StampFacts(
            label=self._stamp_labels[stamp],
            kind=place.kind,
            inside=self._signature_labels.get(entry) if entry else None,
            attachment="/".join(judgement.source_of(entry)[1]) or None if entry else None,
            tsa=token.signed.signer.name if token.signed.signer else None,
            time=token.time,
            serial=f"{token.serial:X}",
            policy=token.policy,
            verdict=fault.indication.verdict if fault else Verdict.PASSED,
            sub_indication=fault.indication if fault else None,
            reason=fault.sentence if fault else None,
            changes=list(dict.fromkeys(changes)),
            grounds=self._grounds(stamp.check, token.signed, entry, place.prover),
        )

    def _grounds(
        self, check: Check, signed: Signed, entry: Assessment | None, prover: Stamp | None
    ) -> Grounds:
        path, proved_at = check.path, prover.time if prover else None
        certificates = path.certificates if path else ()
        moment = proved_at or self.judgement.now
        revocation = [self._revocation(*each, signed, entry) for each in _statements(check)]
        settled = {each.about_sha256 for each in revocation}
        settled |= {each.fingerprint for each in (*check.exempt, *check.anchors)}
        algorithms = sorted(check.algorithms | check.data_algorithms, key=str)
        anchor = (
            self._anchor(certificates, moment, bool(check.listed_provider))
            if path and path.anchored
            else None
        )
        return Grounds(
            path=list(map(certificate_facts, certificates)),
            anchor=anchor,
            other_anchors=[
                self._anchor((each,), moment, False) for each in dict.fromkeys(check.anchors)
            ],
            revocation=revocation,
            exempt=[each.name for each in dict.fromkeys(check.exempt)],
            without_data=[
                each.name for each in certificates[:-1] if each.fingerprint not in settled
            ],
            algorithms=list(dict.fromkeys(map(self._algorithm, algorithms))),
            proved_by=self._stamp_labels[prover] if prover else None,
            proved_at=proved_at,
        )

    def _revocation(
        self,
        source: RevocationData,
        signer: Certificate,
        about: Certificate,
        said: Statement,
        signed: Signed,
        entry: Assessment | None,
    ) -> RevocationFacts:
        prover = provers.over_item(self.judgement, entry, signed, source)
        return RevocationFacts(
            kind="crl" if isinstance(source, Crl) else "ocsp",
            sha256=fingerprint(source.der),
            about=about.name,
            about_sha256=about.fingerprint,
            status="on hold" if said.on_hold else "revoked" if said.revoked_at else "good",
            revoked_at=said.revoked_at,
            reason=said.reason or None,
            this_update=said.this_update,
            next_update=said.next_update,
            signer=certificate_facts(signer),
            is_held=provers.is_held(self.judgement, entry, source),
            proved_by=self._stamp_labels[prover] if prover else None,
            proved_at=prover.time if prover else None,
        )

    def _algorithm(self, algorithm: Algorithm) -> AlgorithmFacts:
        limit = self.judgement.policy.limit(algorithm)
        accepted = limit is None or limit.at != NEVER
        return AlgorithmFacts(str(algorithm), limit.at if limit and accepted else None, accepted)

    def _anchor(
        self, path: tuple[Certificate, ...], moment: datetime, is_listed: bool
    ) -> AnchorFacts:
        top = path[-1]
        why = self._as_listed(path, moment) if is_listed else None
        why = why or self.why_trusted.get(top.fingerprint)
        return AnchorFacts(top.name, top.fingerprint, why or "It was given for this check.")

    def _as_listed(self, path: tuple[Certificate, ...], moment: datetime) -> str | None:
        """The nearest listed certificate decides."""
        listing = self.trust.listing
        services = (s for each in path for s in (listing.services_of(each) if listing else ()))
        for service in services:
            if period := service.at(moment):
                return (
                    f"The trusted list of {service.country} has {service.certificate} as "
                    f"{period.kind or 'a service'} of {service.provider}. On {day(moment)} its "
                    f'status was "{period.status}", since {day(period.start)}.'
                )
        return None


def _statements(
    check: Check,
) -> Iterator[tuple[RevocationData, Certificate, Certificate, Statement]]:
    """Each piece of revocation data that it used, with its signer and what it says of whom."""
    certificates = [each for each in dict.fromkeys(check.used) if isinstance(each, Certificate)]
    links = dict(check.path.links) if check.path else {}
    for each in certificates:  # responders, CRL signers and their CAs
        issuers = (ca for ca in certificates if ca.subject == each.issuer and ca != each)
        is_asked = each not in links and not each.ocsp_no_check
        if is_asked and (issuer := next((ca for ca in issuers if issued_by(each, ca)), None)):
            links[each] = issuer
    signers = {
        source: signer
        for source, signer in pairwise(check.used)  # a check notes the two together
        if isinstance(signer, Certificate) and not isinstance(source, Certificate)
    }
    for about, issuer in links.items():
        for source, signer in signers.items():
            if said := statement(source, about, issuer):
                yield source, signer, about, said
