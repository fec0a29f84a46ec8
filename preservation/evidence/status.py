"""Was a certificate revoked when its use is proved? Chooses among the answers (5.2.5, 5.2.6)."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from preservation.evidence.answers import Answer, answers_for
from preservation.evidence.certificate import Certificate
from preservation.evidence.check import NO_PROOF, SKEW, Check, Inquiry, Need, Use, Want
from preservation.evidence.findings import Fault, Indication, Limit
from preservation.evidence.revocation import Crl, Statement
from preservation.text import day


class Status:
    def __init__(
        self, certificate: Certificate, issuer: Certificate, use: Use, inquiry: Inquiry
    ) -> None:
        self.certificate = certificate
        self.issuer = issuer
        self.use = use
        self.inquiry = inquiry
        self.moment = use.proved or inquiry.now

    def check(self, vouch_for: Callable[[Answer, "Status"], Check]) -> Check:
        """`vouch_for` checks whoever signed an answer, which may lead back here."""
        inquiry = self.inquiry
        answers = [
            answer
            for answer in answers_for(
                self.certificate, self.issuer, inquiry.pool, inquiry.rules.trust
            )
            if answer.statement.this_update <= inquiry.now + SKEW
        ]
        if revocation := self._revocation(answers):
            return self._revoked(revocation)
        rejected: list[Check] = []
        for answer in sorted(filter(self._reaches_use, answers), key=self._preference):
            check = vouch_for(answer, self)
            if not check.faults:
                self._note_if_stale(answer.statement, check)
                self._note_coming_revocation(answers, check)
                # A newer answer that was rejected may lack only its responder's evidence.
                if not self._is_fresh(answer.statement):
                    check.wants += _optional(rejected)
                return check
            rejected.append(check)
        return self._missing(rejected)

    def _revocation(self, answers: list[Answer]) -> Answer | None:
        """A revocation from before the proof. A hold counts unless later data has lifted it."""
        cleared = [each.statement.this_update for each in answers if not each.statement.revoked_at]
        found = [
            answer
            for answer in answers
            if (said := answer.statement).revoked_at is not None
            and said.revoked_at <= self.moment
            and not (said.on_hold and any(moment > said.this_update for moment in cleared))
        ]
        return min(found, key=lambda a: (a.statement.on_hold, self._preference(a)), default=None)

    def _revoked(self, answer: Answer) -> Check:
        said, role = answer.statement, self.use.role
        assert said.revoked_at is not None
        check = Check(used=[answer.source, answer.signer])
        what = f"The {role} certificate {self.certificate}"
        if said.on_hold:
            sentence = f"{what} has been on hold since {day(said.revoked_at)}; ask its issuer."
            check.faults.append(Fault(Indication.TRY_LATER, sentence, self._unexpired))
            check.wants.append(self._want(Need.STATUS, said.this_update))
            return check
        what += f" was revoked on {day(said.revoked_at)}"
        what += f" ({said.reason.replace('_', ' ')})" if said.reason else ""
        if role == "signer" and self.use.not_before and self.use.not_before > said.revoked_at:
            sentence = f"{what}, before the signature was made; ask for a new signature."
            check.fail(Indication.REVOKED, sentence)
        else:
            indication = Indication.REVOKED_CA_NO_POE if role == "CA" else Indication.REVOKED_NO_POE
            check.fail(indication, f"{what} and {NO_PROOF}", since=said.revoked_at)
        return check

    def _reaches_use(self, answer: Answer) -> bool:
        """The statement is from the certificate's lifetime, and not stale when it was used."""
        said = answer.statement
        if said.revoked_at is not None and said.revoked_at <= self.moment:
            return False
        if said.this_update > self.certificate.not_after:
            return said.remembers_expired or said.revoked_at is not None
        earliest = self.use.claimed or self.moment
        return said.stale_at >= max(earliest, self.certificate.not_before)

    def _is_fresh(self, said: Statement) -> bool:
        if self.use.role == "signer" and self.use.proved:
            return said.this_update > self.use.proved
        if self.use.role == "TSA" and self.use.claimed and not self.use.proved:
            return said.this_update > self.use.claimed and said.stale_at >= self.moment
        return said.stale_at >= self.moment or self.use.role == "responder"

    def _preference(self, answer: Answer) -> tuple[object, ...]:
        """Fresh before stale, what the file has before what it lacks, OCSP before CRLs."""
        position = self.inquiry.pool.positions.get(answer.source)
        return (
            not self._is_fresh(answer.statement),
            position is None,
            position or 0,
            isinstance(answer.source, Crl),
            -answer.statement.this_update.timestamp(),
        )

    def _note_coming_revocation(self, answers: list[Answer], check: Check) -> None:
        dates = [each.statement.revoked_at for each in answers if not each.statement.on_hold]
        coming = min(filter(None, dates), default=None)
        if coming and self.use.proved is None:
            limit = Limit(coming, f"{self.use.role} certificate {self.certificate} is revoked")
            check.limits.append(limit)
            check.revocations.append(limit)

    def _note_if_stale(self, said: Statement, check: Check) -> None:
        if self._is_fresh(said):
            return
        for_signer = self.use.role == "signer"
        sentence = (
            f"The newest revocation data for {self.certificate} is from {day(said.this_update)}, "
            "before its proof of existence"
        )
        if for_signer and self.inquiry.rules.strict:
            sentence += "; strict validation needs newer data from its CA."
            check.faults.append(Fault(Indication.TRY_LATER, sentence, self._unexpired))
        elif self.use.proved:
            check.warnings.append(sentence + ".")
        if self._unexpired:
            want = self._want(Need.NEWER_STATUS)
            check.wants.append(replace(want, essential=for_signer, stale_at=said.stale_at))

    def _missing(self, rejected: list[Check]) -> Check:
        # Some CAs answer for expired certificates, so even then it is worth asking.
        check = Check(wants=[self._want(Need.STATUS), *_optional(rejected)])
        if self.use.unchecked:
            return check
        remedy = (
            "supply its CRL, or allow its CA's host."
            if self._unexpired
            else f"it expired on {day(self.certificate.not_after)}, so ask its CA for an old CRL."
        )
        late = [f for each in rejected for f in each.faults if f.indication.is_for_want_of_proof]
        if late and late[0].since:
            indication = Indication.REVOCATION_OUT_OF_BOUNDS_NO_POE
            sentence = (
                f"The revocation data for {self.certificate} ran out on {day(late[0].since)}, "
                f"before a time-stamp covered it; {remedy}"
            )
        else:
            indication = Indication.TRY_LATER
            sentence = f"There is no usable revocation data for {self.certificate}; {remedy}"
        check.faults.append(Fault(indication, sentence, curable=True))
        return check

    @property
    def _unexpired(self) -> bool:
        return self.inquiry.now <= self.certificate.not_after

    def _want(self, need: Need, after: datetime | None = None) -> Want:
        if after is None and self.use.role in ("signer", "TSA"):
            after = self.use.proved if self.use.role == "signer" else self.use.claimed
        return Want(need, self.certificate, self.issuer, after)


def _optional(checks: list[Check]) -> list[Want]:
    return [replace(want, essential=False) for check in checks for want in check.wants]
