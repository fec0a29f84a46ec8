"""The chain walk: which time-stamps count, and what each signature is worth in their light.

Stamps are taken from newest to oldest. One counts if it verifies at the earliest time that a later
counting stamp proves for it, or else now. It then proves that all it covers existed at its time.
Every later stamp covers everything before it, so one bad stamp need not break the chain.

An XML signature's archive time-stamps are walked in the same way, but each covers only its own
signature, and of that only what stands before it. An attached PDF is walked as a file of its own,
which the outer file's stamps and validation data follow. An evidence record is walked first: each
of its tokens covers the revision that it is for, and the tokens before it.
"""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import pairwise

from preservation.evidence.certificates.chain import check_certificate
from preservation.evidence.certificates.paths import CertificateIndex
from preservation.evidence.check import SKEW, Check, Rules, Use, ValidationContext, ValidationPool
from preservation.evidence.findings import Indication
from preservation.evidence.model import (
    Attachment,
    Change,
    Evidence,
    EvidenceRecord,
    Kind,
    Signature,
    Signed,
    Token,
    ValidationItem,
    XmlTrait,
)
from preservation.evidence.signatures.assessments import Assessment, RecordAssessment, Stamp
from preservation.evidence.signatures.changes import check_changes
from preservation.evidence.signatures.judgement import Judgement, is_savable
from preservation.text import day
from preservation.x509.certificate import TIME_STAMPING, Certificate
from preservation.x509.revocation import OcspResponse


def judge(
    evidence: Evidence,
    rules: Rules,
    now: datetime,
    outside: Iterable[ValidationItem] = (),
    *,
    offline: bool = False,
) -> Judgement:
    """`outside` is validation data that the file does not hold.

    The newest stamp's revocation data cannot be in the file yet. `offline` lets it count without.
    """
    items = [*(item for record in evidence.records for item in record.items), *outside]
    pool = ValidationPool(evidence.positions, items)
    judgement = _Walk(evidence, pool, rules, now, offline, []).judge(items)
    may_yet_count = any(not each.time and is_savable(each.check) for each in judgement.stamps)
    if may_yet_count and (judgement.open_stamp or judgement.faults):
        if_stamps_counted = _Walk(evidence, pool, rules, now, offline, [], is_best_case=True).judge(
            items
        )
        if (hopeful := replace(judgement, if_stamps_counted=if_stamps_counted)).undecided:
            return hopeful
    return judgement


def check_token(
    token: Token,
    rules: Rules,
    now: datetime,
    outside: Iterable[ValidationItem],
    *,
    offline: bool = False,
) -> Stamp:
    """A token on its own, with no later proof. `offline` lets it count without revocation data."""
    pool = ValidationPool({}, [*token.signed.validation_data, *outside])
    return _Walk(Evidence(0), pool, rules, now, offline, []).stamp(token, None)


@dataclass
class _Walk:
    evidence: Evidence
    pool: ValidationPool
    rules: Rules
    now: datetime
    offline: bool
    proofs: list[tuple[int, datetime]]  # the end and time of each counting document time-stamp
    recorded: list[tuple[int, datetime]] = field(default_factory=list)  # the same from records
    # What is proved by stamps that go by no position: those in XML, and those of records.
    archived: dict[ValidationItem, datetime] = field(default_factory=dict)
    is_best_case: bool = False  # the stamps that may yet count are taken to

    def judge(self, outside: list[ValidationItem], enclosing: tuple[Stamp, ...] = ()) -> Judgement:
        """`enclosing` are the document time-stamps of the files that this one is attached to."""
        known = self.pool.certificates, self.rules.trust
        records = tuple(map(self.assess_record, self.evidence.records))
        under_records = frozenset(self.archived)
        signatures = [with_certificates(each, *known) for each in self.evidence.signatures]
        assessments = [self.assess(each) for each in reversed(signatures)][::-1]
        attachments = {}
        for attachment in self.evidence.attachments:
            over_it = [each for each in assessments if each.signature.end >= attachment.position]
            stamps = (*(each.stamp for each in over_it if each.stamp), *enclosing)
            attachments[attachment.name] = self._inside(attachment, outside).judge(outside, stamps)
        return Judgement(
            self.evidence,
            tuple(assessments),
            self.pool.positions,
            self.now,
            self.rules.policy,
            attachments,
            enclosing,
            records,
            under_records,
        )

    def _inside(self, attachment: Attachment, outside: list[ValidationItem]) -> "_Walk":
        """As if the outer file were appended to the attachment."""
        evidence = attachment.evidence
        shift = evidence.size
        positions = {item: shift + at for item, at in self.pool.positions.items()}
        positions |= evidence.positions
        proofs, recorded = (
            [(shift + end, time) for end, time in each if end >= attachment.position]
            for each in (self.proofs, self.recorded)
        )
        pool = ValidationPool(positions, outside)
        return replace(
            self, evidence=evidence, pool=pool, proofs=proofs, recorded=recorded, archived={}
        )

    def assess_record(self, record: EvidenceRecord) -> RecordAssessment:
        """RFC 4998, 5.3. A chain's hash must hold until a later chain has taken over."""
        stamps: list[Stamp] = []
        covered_at = None
        unjudged = [token for chain in record.chains for token in chain]
        for chain in reversed(record.chains):
            rehashed = covered_at
            for bare in reversed(chain):
                token = verified_token(bare, (self.pool.certificates, self.rules.trust))
                if covered_at:  # with all tokens before it, whose data may serve this one too
                    self._archive(
                        {i for each in unjudged for i in each.signed.validation_data}, covered_at
                    )
                unjudged.pop()
                tree = Check(faults=[record.fault] if record.fault else [])
                for digest in token.signed.digests[:1]:
                    context = self._context(token.signed, rehashed)
                    tree.require_algorithm(digest, "the hash tree", rehashed, context)
                stamps.insert(0, self.stamp(token, covered_at, tree))
                if time := stamps[0].time:
                    covered_at = min(time, covered_at or time)
                    self.recorded.append((record.end, covered_at))
        later = tuple(each for each in self.evidence.changes if each.end > record.size)
        return RecordAssessment(record, tuple(stamps), later)

    def assess(self, signature: Signature) -> Assessment:
        covered_at = self._proved_at(signature.position)
        if signature.kind is Kind.XADES:  # it signs XML, whatever becomes of the pages
            return self._assess_signature(signature, covered_at, ())
        first = bisect_right(self.evidence.changes, signature.end, key=lambda change: change.end)
        changes = self.evidence.changes[first:]
        if signature.token is None:
            return self._assess_signature(signature, covered_at, changes)
        stamp = self.stamp(signature.token, covered_at)
        if stamp.time is not None:
            self.proofs.append((signature.end, min(stamp.time, covered_at or stamp.time)))
        return Assessment(signature, stamp.check, changes, covered_at, stamp=stamp)

    def stamp(self, token: Token, covered_at: datetime | None, tree: Check | None = None) -> Stamp:
        """`tree` is the check of the hash tree under it, if it has one."""
        use = Use("TSA", covered_at, token.time, unchecked=self.offline and covered_at is None)
        # Newer data would mean writing the file anew, and its new record would want newer data again.
        is_in_final_file = self.evidence.is_rewritten and self.recorded
        use = use._replace(is_closed=bool(covered_at and (tree or is_in_final_file)))
        check = self._check_signed(token.signed, "the time-stamp", use, covered_at)
        if tree:
            check.absorb(tree)
        tsa = token.signed.signer
        if token.time is None or tsa is None:
            return Stamp(token, check, covered_at)
        if tsa.purposes != frozenset([TIME_STAMPING]) or not tsa.may(
            "digital_signature", "non_repudiation"
        ):
            check.fail(
                Indication.CHAIN_CONSTRAINTS_FAILURE,
                f"The certificate {tsa} is not for time-stamping alone (RFC 3161, 2.3); "
                "use another TSA.",
            )
        if token.time > (covered_at or self.now) + SKEW:
            check.fail(
                Indication.TIMESTAMP_ORDER_FAILURE,
                f"The time-stamp claims {day(token.time)} but already existed on "
                f"{day(covered_at or self.now)}; check the clocks.",
            )
        elif token.time + SKEW < tsa.not_before:
            check.fail(
                Indication.NOT_YET_VALID,
                f"The time-stamp claims {day(token.time)}, before {tsa} was valid; ask its TSA.",
            )
        stamp = Stamp(token, check, covered_at, judged_offline=use.unchecked)
        # An untrusted stamp may never be trusted, so no plan relies on it as the newest.
        if (
            self.is_best_case
            and check.faults
            and (stamp.is_open or (covered_at and is_savable(check)))
        ):
            return replace(stamp, is_assumed=True)
        return stamp

    def _assess_signature(
        self, signature: Signature, covered_at: datetime | None, changes: tuple[Change, ...]
    ) -> Assessment:
        stamps = self._inner_stamps(signature)
        first = len(signature.content_stamps)
        last = first + len(signature.signature_stamps)
        before, after, archive = stamps[:first], stamps[first:last], stamps[last:]
        poe = _earliest(covered_at, *(stamp.time for stamp in (*after, *archive)))
        if XmlTrait.MANIFEST not in signature.traits:
            covered_at = _earliest(covered_at, *(stamp.time for stamp in archive))
        not_before = max((stamp.time for stamp in before if stamp.time), default=None)
        # Newer data would mean another revision, whose own record would be newer again.
        by_record_alone = not any(stamp.time for stamp in (*after, *archive))
        is_final = self.evidence.is_rewritten and by_record_alone and not self.rules.strict
        use = Use("signer", poe, not_before=not_before, held_is_fresh=is_final)
        check = self._check_signed(signature.signed, "the signature", use, covered_at)
        if signature.signed.vouched and not (covered_at or check.faults):
            check.warnings += expired_responder_warnings(signature.signed, check, self.now)
        signer = signature.signed.signer
        if signer and not signer.may("digital_signature", "non_repudiation"):
            check.fail(
                Indication.CHAIN_CONSTRAINTS_FAILURE,
                f"The certificate {signer} is not for signing; ask for a new signature.",
            )
        if poe and not_before and not_before > poe + SKEW:
            check.fail(
                Indication.TIMESTAMP_ORDER_FAILURE,
                "The content time-stamp is later than the signature's own proof; ask the signer.",
            )
        check.absorb(check_changes(signature, changes))
        if self.evidence.fault:
            check.faults.append(self.evidence.fault)
        attributes = [
            self._check_attribute(each, signature.signed, poe)
            for each in signature.attribute_certificates
        ]
        inner = (*after, *before, *archive)
        return Assessment(signature, check, changes, poe, inner, tuple(attributes))

    def _inner_stamps(self, signature: Signature) -> list[Stamp]:
        """Each in the light of the document time-stamps and archive time-stamps over it."""
        stamps: list[Stamp] = []
        for index, token in reversed(list(enumerate(signature.inner_stamps))):
            in_file = self._proved_at(max(signature.position, token.position))
            over_it = (each.time for each in stamps if each.token.stamps_covered > index)
            stamp = self.stamp(token, _earliest(in_file, *over_it))
            if stamp.time:
                self._archive(token.covers, stamp.time)
            stamps.insert(0, stamp)
        return stamps

    def _archive(self, items: Iterable[ValidationItem], time: datetime) -> None:
        for item in items:
            for each in (item, *(item.certificates if isinstance(item, OcspResponse) else ())):
                self.archived[each] = min(time, self.archived.get(each, time))

    def _check_signed(
        self, signed: Signed, name: str, use: Use, covered_at: datetime | None
    ) -> Check:
        context = self._context(signed, use.poe)
        check = check_certificate(signed.signer, use, context) if signed.signer else Check()
        if signed.fault:
            check.faults.insert(0, signed.fault)
        check.warnings += signed.warnings
        if signed.algorithm:
            check.require_algorithm(signed.algorithm, name, use.poe, context)
        # A signature time-stamp covers the signature value only. Until a document time-stamp
        # covers the bytes themselves, they hang on the hash.
        for digest in signed.digests:
            check.require_algorithm(digest, name, covered_at, context)
        return check

    def _check_attribute(
        self, certificate: Certificate, signed: Signed, poe: datetime | None
    ) -> Check:
        use = Use("attribute", poe)
        check = check_certificate(certificate, use, self._context(signed, poe))
        check.used.remove(certificate)  # it is in the signature, and a DSS holds X.509 only
        return check

    def _context(self, signed: Signed, poe: datetime | None) -> ValidationContext:
        def proved_at(item: ValidationItem) -> datetime | None:
            position = self.pool.positions.get(item)
            in_file = None if position is None else self._proved_at(position)
            if not (signed.vouched or self.archived):
                return in_file
            vouched = poe if item in signed.vouched else None
            return _earliest(in_file, vouched, self.archived.get(item))

        return ValidationContext(self.pool, self.rules, self.now, proved_at)

    def _proved_at(self, position: int) -> datetime | None:
        """The proofs stand newest first, each with the earliest time from there on."""
        count = bisect_right(self.proofs, -position, key=lambda proof: -proof[0])
        by_stamps = self.proofs[count - 1][1] if count else None
        if not self.recorded:
            return by_stamps
        return _earliest(by_stamps, *(time for end, time in self.recorded if end >= position))


def _earliest(*moments: datetime | None) -> datetime | None:
    return min(filter(None, moments), default=None)


def with_certificates(signature: Signature, *known: CertificateIndex) -> Signature:
    """Verifies its tokens whose TSA's certificate is not in the file, but may be among these.

    This is a step of its own, since what is read from a file depends on its bytes alone.
    """
    verified = partial(verified_token, known=known)
    own = signature.token
    if not any(each and each.unverified for each in (own, *signature.inner_stamps)):
        return signature
    token = own and verified(own)
    return replace(
        signature,
        signed=token.signed if token else signature.signed,
        token=token,
        signature_stamps=tuple(map(verified, signature.signature_stamps)),
        content_stamps=tuple(map(verified, signature.content_stamps)),
        archive_stamps=tuple(map(verified, signature.archive_stamps)),
    )


def verified_token(token: Token, known: Sequence[CertificateIndex]) -> Token:
    if not (token.unverified and token.lacks_certificate):
        return token
    # Its imprint and byte range are right, or that would have been its fault.
    certificates = [each for group in known for each in group]
    return replace(token, signed=token.unverified.verified_with(certificates))


def expired_responder_warnings(signed: Signed, check: Check, now: datetime) -> list[str]:
    """Revocation data in Adobe's signed attribute counts as proved with its signature.

    EU DSS takes it as unproved unless a document time-stamp covers it, so call this if none does.
    """
    responders = (
        signer
        for data, signer in pairwise(check.used)  # a check notes the two together
        if data in signed.vouched and isinstance(signer, Certificate)
    )
    anchor = check.path.top if check.path else None
    return [
        f"Its revocation data lies only in Adobe's signed attribute, and {each}, which signed that "
        f"data, expired on {day(each.not_after)}. Only the signature's own time-stamp proves the "
        "data, so some validators, EU DSS among them, do not pass it."
        for each in dict.fromkeys(responders)
        if each.not_after < now and each != anchor
    ]
