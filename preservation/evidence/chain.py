"""Is a certificate good at the time proved? Its path, dates, algorithms and revocation (5.2.6)."""

from dataclasses import dataclass, replace
from datetime import datetime

from preservation.evidence.answers import Answer, answers_for, is_delegate
from preservation.evidence.certificate import Certificate, issued_by
from preservation.evidence.check import NO_PROOF, SKEW, Check, Inquiry, Need, Want
from preservation.evidence.findings import Fault, Indication, Limit
from preservation.evidence.listing import Kind, Listing
from preservation.evidence.paths import Path, broken_constraint, find_paths
from preservation.evidence.qualification import is_qualified_certificate, is_qualified_stamp
from preservation.evidence.revocation import (
    Crl,
    Statement,
)
from preservation.evidence.standing import Standing, listed_paths, near_miss, standing_of
from preservation.text import day

# The signer of a CRL has no kind of its own: it stands under the anchor of those it speaks for.
_KIND_BY_ROLE = {"signer": Kind.CA, "attribute": Kind.CA, "TSA": Kind.TSA}


@dataclass(frozen=True)
class Use:
    """The occasion on which a key was used."""

    role: str  # "signer", "TSA", "CA", ...: how reports call the certificate
    proved: datetime | None  # the use is proved to lie before this; None if only `now` is known
    claimed: datetime | None = None  # the time that the token or the revocation data states
    not_before: datetime | None = None  # the use is proved to lie after this
    unchecked: bool = False  # revocation data may be absent: the newest stamp, judged offline
    asking_for: frozenset[Certificate] = frozenset()  # whose status depends on this; stops cycles
    anchor: Certificate | None = None  # of the path that is being checked


def check_certificate(certificate: Certificate, use: Use, inquiry: Inquiry) -> Check:
    """The best outcome over all of the certificate's paths."""
    paths = find_paths(certificate, inquiry.rules.trust, inquiry.pool.certificates)
    listing = inquiry.rules.trust.listing
    # The operator's own anchors come first. A list's lie lower, and could hide a revocation.
    if listing is None or paths[0].anchored:
        check = _best([_check_path(path, use, inquiry) for path in paths])
    else:
        check = _check_by_lists(paths[0], listing, use, inquiry)
    if listing:
        check.qualified = _is_qualified(certificate, listing, use, inquiry)
    return check


def _best(checks: list[Check]) -> Check:
    return min(checks, key=lambda check: (check.hopeless, len(check.faults), len(check.wants)))


def _check_by_lists(unanchored: Path, listing: Listing, use: Use, inquiry: Inquiry) -> Check:
    leaf, others = unanchored.certificates[0], inquiry.pool.certificates
    kind, moment = _KIND_BY_ROLE.get(use.role), use.proved or inquiry.now
    checks = []
    for path in listed_paths(leaf, listing, others, kind, moment):
        check, standing = _check_path(path, use, inquiry), standing_of(path, listing, kind, moment)
        standing.hold(use.proved, inquiry, check)
        check.listed_provider = standing.services[0].owner
        checks.append(check)
    if checks:
        return _best(checks)
    check = _check_path(unanchored, use, inquiry)
    if kind and (hint := near_miss(leaf, listing, others, kind, moment)):
        check.faults[0] = replace(check.faults[0], sentence=f"{hint} {check.faults[0].sentence}")
    return check


def _is_qualified(certificate: Certificate, listing: Listing, use: Use, inquiry: Inquiry) -> bool:
    others = inquiry.pool.certificates
    if use.role == "TSA" and use.claimed:
        return is_qualified_stamp(certificate, use.claimed, listing, others)
    moment = use.proved or inquiry.now
    return use.role == "signer" and is_qualified_certificate(certificate, moment, listing, others)


def _check_path(path: Path, use: Use, inquiry: Inquiry) -> Check:
    use = replace(use, anchor=path.top if path.anchored else None)
    check = Check(used=list(path.certificates), path=path)
    leaf = path.certificates[0]
    if not path.anchored:
        _report_unanchored(path, check)
    elif broken := broken_constraint(path if leaf.key_info else Path(path.certificates[1:], True)):
        check.fail(
            Indication.CHAIN_CONSTRAINTS_FAILURE,
            f"The certificate chain of {leaf} is not valid: {broken}; ask its issuer.",
        )
    check.hold_validity(leaf, use.role, use.proved, inquiry)
    if use.not_before and use.not_before > leaf.not_after:
        check.fail(
            Indication.EXPIRED,
            f"The signature was made after {leaf} expired on {day(leaf.not_after)}; "
            "ask for a new signature.",
        )
    for certificate, issuer in path.links:
        if certificate == leaf:
            _check_link(certificate, issuer, use, inquiry, check)
        else:
            check.hold_validity(certificate, "CA", use.proved, inquiry)
            _check_link(certificate, issuer, replace(use, role="CA"), inquiry, check)
    return check


def _report_unanchored(path: Path, check: Check) -> None:
    top = path.top
    curable = not path.is_whole and bool(top.issuer_urls)
    if path.is_whole:
        sentence = f"The root certificate {top} is not a trust anchor; add it if you trust it."
    else:
        sentence = (
            f'The certificate of "{top.issuer_name}", which issued {top}, is missing; '
            "supply it, or add it as a trust anchor if you trust it."
        )
    check.faults.append(Fault(Indication.NO_CERTIFICATE_CHAIN_FOUND, sentence, curable))
    if not path.is_whole:
        check.wants.append(Want(Need.ISSUER, top, essential=curable))


def _check_link(
    certificate: Certificate, issuer: Certificate, use: Use, inquiry: Inquiry, check: Check
) -> None:
    algorithm = issued_by(certificate, issuer)
    assert algorithm is not None, "a path joins only certificates that verify"
    user = f"the certificate {certificate}"
    check.hold_algorithm(algorithm, user, inquiry.proved_at(certificate), inquiry)
    exempt = certificate.never_revoked or (certificate.ocsp_no_check and use.role == "responder")
    if not exempt:
        check.absorb(_Status(certificate, issuer, use, inquiry).check())


class _Status:
    """The revocation status of one certificate, at the time that its use is proved."""

    def __init__(
        self, certificate: Certificate, issuer: Certificate, use: Use, inquiry: Inquiry
    ) -> None:
        self.certificate = certificate
        self.issuer = issuer
        self.use = use
        self.inquiry = inquiry
        self.moment = use.proved or inquiry.now

    def check(self) -> Check:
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
            check = self._vouch_for(answer)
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

    def _vouch_for(self, answer: Answer) -> Check:
        """Revocation data is signed too: its signer must be good when the data is proved."""
        inquiry, signer = self.inquiry, answer.signer
        proved = inquiry.proved_at(answer.source)
        asking_for = self.use.asking_for | {self.certificate}
        made, anchor = answer.statement.this_update, self.use.anchor
        use = Use("responder", proved, made, asking_for=asking_for, anchor=anchor)
        check = Check(used=[answer.source, signer])
        check.hold_algorithm(answer.algorithm, f"its {answer.source}", proved, inquiry)
        if self.issuer != anchor and not inquiry.rules.trust.anchor_for(self.issuer):
            check.hold_validity(self.issuer, "CA", proved, inquiry)
        if signer == self.issuer:
            pass
        elif signer in asking_for:
            check.fail(Indication.TRY_LATER, f"{signer} vouches for itself.")
        elif isinstance(answer.source, Crl):
            check.absorb(check_certificate(signer, use, inquiry))
        else:
            check.hold_validity(signer, "responder", proved, inquiry)
            self._check_responder(signer, use, check)
        check.data_limits += check.limits
        check.data_algorithms |= check.algorithms
        check.limits, check.algorithms = [], set()
        return check

    def _check_responder(self, responder: Certificate, use: Use, check: Check) -> None:
        """A trusted list vouches for it, or else the issuer must."""
        inquiry, listing = self.inquiry, self.inquiry.rules.trust.listing
        standing = Standing(listing.services_of(responder) if listing else [], Kind.RESPONDER)
        listed = standing.is_accepted(use.proved or inquiry.now)
        if not listed and is_delegate(responder, self.issuer):
            _check_link(responder, self.issuer, use, inquiry, check)
        else:
            standing.hold(use.proved, inquiry, check)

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
