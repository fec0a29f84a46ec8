"""Was a certificate revoked when its use is proved? Chooses among the answers (5.2.5, 5.2.6)."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from preservation.evidence.certificates.answers import answers_for, why_refused
from preservation.evidence.check import (
    SKEW,
    Answer,
    Check,
    DataKind,
    DataNeed,
    Rules,
    Use,
    ValidationContext,
)
from preservation.evidence.findings import Fault, Indication, Limit
from preservation.evidence.terms import TrustPurpose
from preservation.text import as_clause, day
from preservation.x509.certificate import Certificate
from preservation.x509.distribution import ALL_REASONS, HOLD
from preservation.x509.revocation import Crl, RevocationData, Statement, is_meant_for

# RFC 3161, 4: with one of these a TSA has only retired. With any other, or none, its key is suspect.
_RETIREMENT = ("unspecified", "affiliation_changed", "superseded", "cessation_of_operation")

# Checks an answer's signer, which may lead back here.
Vouch = Callable[[Answer, "RevocationStatus"], Check]


def has_retired(said: Statement, rules: Rules) -> bool:
    """Whether a TSA of which this is said keeps its earlier tokens."""
    return said.reason in _RETIREMENT and not rules.strict


class RevocationStatus:
    def __init__(
        self, certificate: Certificate, issuer: Certificate, use: Use, context: ValidationContext
    ) -> None:
        self.certificate = certificate
        self.issuer = issuer
        self.use = use
        self.context = context
        self.moment = use.poe or context.now
        self.answers = [
            answer
            for answer in answers_for(certificate, issuer, context.pool, context.rules.trust)
            if answer.statement.this_update <= context.now + SKEW
        ]

    def check(self, vouch_for: Vouch, *, required: bool = True) -> Check:
        """Unless data is `required`, only a revocation counts against the certificate."""
        against = [each for each in self.answers if self._voids_use(each.statement)]
        if final := [each for each in against if not each.statement.on_hold]:
            return self._revoked(min(final, key=self._preference))
        hold = max(against, key=lambda each: each.statement.this_update, default=None)
        candidates = [
            answer
            for answer in self.answers
            if self._reaches_use(answer.statement)
            and (hold is None or self._lifts(answer.statement, hold.statement))
        ]
        check, rejected = self._cleared(candidates, vouch_for)
        if check is None and hold:
            check = self._revoked(hold)
            check.needs += _optional(rejected)
            return check
        check = check or (self._missing(rejected) if required else self._exempt())
        self._note_later_revocation(check)
        return check

    def check_only_for_revocation(self) -> Check:
        """For a responder that needs no evidence of its own. None is sought, and none is kept."""
        statements = ((each, each.statement) for each in self.answers)
        final = [each for each, said in statements if self._voids_use(said) and not said.on_hold]
        return self._revoked(final[0]) if final else Check()

    def _cleared(
        self, candidates: list[Answer], vouch_for: Vouch
    ) -> tuple[Check | None, list[Check]]:
        """By the best answers that together rule out every reason; and the checks of any rejected."""
        cleared, rejected = Check(), []
        open_reasons = ALL_REASONS
        best_first = sorted(candidates, key=self._preference) if candidates[1:] else candidates
        for answer in best_first:
            said = answer.statement
            if open_reasons.isdisjoint(said.covers):
                continue
            check = vouch_for(answer, self)
            if answer.base:
                check.absorb(vouch_for(answer.base, self))
            if check.faults:
                rejected.append(check)
                continue
            cleared.absorb(check)
            cleared.next_updates.append(said.stale_at)
            open_reasons -= said.covers
            if not open_reasons:
                if not self._is_fresh(answer):  # fresh ones come first, so the last one decides
                    self._note_staleness(answer, cleared)
                    # A newer answer that was rejected may lack only its responder's evidence.
                    cleared.needs += _optional(rejected)
                elif self._predates(said) and self.use.poe:
                    cleared.warnings.append(self._too_old(said) + ".")
                return cleared, rejected
        return None, rejected

    def _is_in_force(self, said: Statement) -> bool:
        return said.revoked_at is not None and said.revoked_at <= self.moment

    def _voids_use(self, said: Statement) -> bool:
        return self._is_in_force(said) and not self._is_retirement(said)

    def _is_retirement(self, said: Statement) -> bool:
        """Of a TSA, after it made this token."""
        use = self.use
        if use.role != "TSA" or not has_retired(said, self.context.rules):
            return False
        return bool(use.claimed and said.revoked_at and use.claimed < said.revoked_at)

    def _lifts(self, said: Statement, hold: Statement) -> bool:
        """Only later data can, and a hold that ends in a revocation was never lifted."""
        if HOLD not in said.covers:
            return True  # it answers for other reasons
        is_clear = said.revoked_at is None or self._is_retirement(said)
        return is_clear and said.this_update > hold.this_update

    def _revoked(self, answer: Answer) -> Check:
        said, role = answer.statement, self.use.role
        assert said.revoked_at is not None
        check = Check(used=[answer.source, answer.signer])
        what = f"The {role} certificate {self.certificate}"
        if said.on_hold:
            sentence = f"{what} has been on hold since {day(said.revoked_at)}; ask its issuer."
            check.faults.append(Fault(Indication.TRY_LATER, sentence, self._unexpired))
            check.needs.append(self._need(DataKind.STATUS, said.this_update))
            return check
        if role == "CA" and said.reason in ("key_compromise", "ca_compromise"):
            check.compromised.append(self.certificate)
        what += f" was revoked on {day(said.revoked_at)}"
        what += f" ({said.reason.replace('_', ' ')})" if said.reason else ""
        if role == "signer" and self.use.not_before and self.use.not_before > said.revoked_at:
            sentence = f"{what}, before the signature was made; ask for a new signature."
            check.fail(Indication.REVOKED, sentence)
        else:
            indication = Indication.REVOKED_CA_NO_POE if role == "CA" else Indication.REVOKED_NO_POE
            check.fail_without_proof(indication, what, since=said.revoked_at)
        return check

    def _reaches_use(self, said: Statement) -> bool:
        """The statement is from the certificate's lifetime, and not stale when it was used."""
        if self._voids_use(said):
            return False
        if said.this_update > self.certificate.not_after:
            return said.remembers_expired or said.revoked_at is not None
        earliest = self.use.claimed or self.moment
        return said.stale_at >= max(earliest, self.certificate.not_before)

    def _is_fresh(self, answer: Answer) -> bool:
        said = answer.statement
        if self._awaits_delta(answer):
            return False
        is_held = self.use.held_is_fresh and answer.source in self.context.pool.positions
        # Nothing newer is sought for a responder, since each new token could bring a new one.
        if self._predates(said) and not (is_held or self.use.role == "responder"):
            return False
        if self.use.role == "signer" and self.use.poe:
            return is_held or said.this_update > self.use.poe
        if self.use.role == "TSA" and self.use.claimed and not self.use.poe:
            return said.this_update > self.use.claimed and said.stale_at >= self.moment
        return said.stale_at >= self.moment or self.use.role == "responder"

    def _predates(self, said: Statement) -> bool:
        """An offline root's yearly CRL may be current, and yet older than the certificate."""
        return said.this_update < self.certificate.not_before

    def _awaits_delta(self, answer: Answer) -> bool:
        """For a signer's CA. No one looks at it again, as the watch does at a TSA's."""
        use, purpose = self.use, self.context.rules.trust.purpose
        if use.role != "CA" or use.asking_for or purpose is not TrustPurpose.SIGNERS:
            return False
        return answer.statement.this_update <= self.moment and answer.lacks_delta(self.certificate)

    def _preference(self, answer: Answer) -> tuple[object, ...]:
        """Fresh before stale, what the file has before what it lacks, OCSP before CRLs."""
        position = self.context.pool.positions.get(answer.source)
        proved_at = self.context.proved_at(answer.source)
        is_unproved = proved_at is None
        return (
            self.use.is_closed and is_unproved,
            not self._is_fresh(answer),
            not self._is_in_force(answer.statement),  # so that the file comes to hold a retirement
            position is None,
            position or 0,
            is_unproved,
            proved_at or self.moment,  # the fewer later tokens it needs, the better
            isinstance(answer.source, Crl),
            answer.statement.covers != ALL_REASONS or answer.base is not None,
            -answer.statement.this_update.timestamp(),
        )

    def _note_later_revocation(self, check: Check) -> None:
        """One that is announced, or a TSA's retirement: either calls for a new stamp."""
        for answer in self.answers:
            said = answer.statement
            if (at := said.revoked_at) is None or said.on_hold:
                continue
            what = f"{self.use.role} certificate {self.certificate}"
            if at <= self.moment:
                check.retired = Limit(at, f"{what} was retired")
                check.warnings.append(
                    f"The {what} was retired on {day(at)} ({said.reason.replace('_', ' ')}). "
                    "Its earlier time-stamps stay valid (RFC 3161, 4), but some validators disagree."
                )
            elif self.use.poe is None:
                limit = Limit(at, f"{what} is revoked")
                check.revocations.append(limit)
                if not self._is_retirement(said):
                    check.limits.append(limit)
            elif not self._is_retirement(said):
                check.voided.append(Limit(at, f"{what} was revoked"))

    def _note_staleness(self, answer: Answer, check: Check) -> None:
        said, for_signer = answer.statement, self.use.role == "signer"
        sentence = self._too_old(said)
        if for_signer and self.context.rules.strict:
            sentence += "; strict validation needs newer data from its CA."
            check.faults.append(Fault(Indication.TRY_LATER, sentence, self._unexpired))
        elif self.use.poe:
            check.warnings.append(sentence + ".")
        if self._unexpired and not self.use.is_closed:
            need = self._need(DataKind.NEWER_STATUS)
            # A delta is published for as long as its base is current, and so is waited for.
            for_delta = self._awaits_delta(answer) and self.context.now <= said.stale_at
            essential = for_signer or for_delta
            need = replace(need, essential=essential, stale_at=said.stale_at)
            if self._predates(said):
                issued = self.certificate.not_before
                after = max(need.after or issued, issued)
                need = replace(need, after=after, is_expected=self.use.poe is not None)
            check.needs.append(need)

    def _too_old(self, said: Statement) -> str:
        event = "that certificate was issued" if self._predates(said) else "its proof of existence"
        return (
            f"The newest revocation data for {self.certificate} is from {day(said.this_update)}, "
            f"before {event}"
        )

    def _exempt(self) -> Check:
        """It passes without data, but a source that it names is asked while it may still answer."""
        check = Check(exempt=[self.certificate])
        if self.certificate.names_status_source:
            check.needs.append(replace(self._need(DataKind.STATUS), essential=self._unexpired))
        return check

    def _missing(self, rejected: list[Check]) -> Check:
        # Some CAs answer for expired certificates, so even then it is worth asking.
        check = Check(needs=[self._need(DataKind.STATUS), *_optional(rejected)])
        if self.use.unchecked:
            return check
        late = [f for each in rejected for f in each.faults if f.indication.is_for_want_of_proof]
        if not self._unexpired:
            remedy = (
                f"it expired on {day(self.certificate.not_after)}, so ask its CA for an old CRL."
            )
        elif any(fault.since == self.issuer.not_after for fault in late):
            remedy = (
                f"{self.issuer} has expired, so ask for a re-issued certificate, and supply it."
            )
        elif self.certificate.names_status_source:
            remedy = "supply its CRL, or allow its CA's host."
        else:
            remedy = "supply its CRL, or add the certificate itself as a trust anchor."
        if late and late[0].since:
            indication = Indication.REVOCATION_OUT_OF_BOUNDS_NO_POE
            sentence = (
                f"The revocation data for {self.certificate} ran out on {day(late[0].since)}, "
                f"before a time-stamp covered it"
            )
        else:
            indication = Indication.TRY_LATER
            sentence = f"There is no usable revocation data for {self.certificate}"
        if refusal := self._refusal(rejected):
            sentence += f". {refusal}. {remedy[0].upper()}{remedy[1:]}"
        else:
            sentence += f"; {remedy}"
        check.faults.append(Fault(indication, sentence, curable=True))
        return check

    def _refusal(self, rejected: list[Check]) -> str | None:
        """Why data that is there does not count. A failed look-up tells its own cause."""
        if rejected and (fault := rejected[0].fault):
            source = rejected[0].used[0]  # whoever vouches for an answer uses that first
            return f"Its {source} does not count: {as_clause(fault.sentence)}"
        pool = self.context.pool
        for held in pool.sources(self.certificate):
            if held in pool.positions and is_meant_for(held, self.certificate, self.issuer):
                return f"The {held} in the file {self._shortcoming(held)}"
        return None

    def _shortcoming(self, source: RevocationData) -> str:
        said = next((each.statement for each in self.answers if each.source == source), None)
        if said is None:
            return why_refused(source, self.certificate, self.issuer)
        if self._reaches_use(said):
            is_delta = isinstance(source, Crl) and source.base_number is not None
            return "is a delta without its base" if is_delta else "does not cover every reason"
        if said.this_update > self.certificate.not_after:
            return "was issued after the certificate expired"
        return f"was out of date after {day(said.stale_at)}"

    @property
    def _unexpired(self) -> bool:
        return self.context.now <= self.certificate.not_after

    def _need(self, kind: DataKind, after: datetime | None = None) -> DataNeed:
        if after is None and self.use.role in ("signer", "TSA"):
            after = self.use.poe if self.use.role == "signer" else self.use.claimed
        return DataNeed(kind, self.certificate, self.issuer, after)


def _optional(checks: list[Check]) -> list[DataNeed]:
    return [replace(need, essential=False) for check in checks for need in check.needs]
