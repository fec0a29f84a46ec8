"""Trust anchors, and the certificate paths that lead to them."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from functools import lru_cache
from itertools import islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

from preservation.basics.lazy import LazyModule
from preservation.evidence.terms import TrustPurpose
from preservation.evidence.trusted_lists.listing import Listing
from preservation.x509 import der
from preservation.x509.certificate import OCSP_SIGNING, Certificate, fingerprint, issued_by

if TYPE_CHECKING:
    from preservation.evidence.certificates import pkix
else:
    pkix = LazyModule("preservation.evidence.certificates.pkix")

MAX_LENGTH = 10
MAX_PATHS = 16  # meshes of cross-certificates have more than anyone needs


class CertificateIndex:
    """Certificates by subject and by issuer."""

    def __init__(self, certificates: Iterable[Certificate] = ()) -> None:
        self._by_subject: dict[str, dict[Certificate, None]] = {}
        self._by_issuer: dict[str, dict[Certificate, None]] = {}
        for certificate in certificates:
            self._by_issuer.setdefault(certificate.issuer, {})[certificate] = None
            self._by_subject.setdefault(certificate.subject, {})[certificate] = None

    def named(self, subject: str) -> Iterable[Certificate]:
        return self._by_subject.get(subject, ())

    def with_key_of(self, certificate: Certificate) -> list[Certificate]:
        return list(filter(certificate.has_key_of, self.named(certificate.subject)))

    def issued_under(self, issuer: str) -> tuple[Certificate, ...]:
        return tuple(self._by_issuer.get(issuer, ()))

    def __iter__(self) -> Iterator[Certificate]:
        return (each for group in self._by_subject.values() for each in group)


class Trust(CertificateIndex):
    """An anchor is a name and a key that the operator chose to trust (RFC 5280, 6.1.1 d).

    Its own dates and signature say nothing about that choice, so they are not checked.
    `anchors` serve every purpose, and those in `limited` only the purposes given with them.
    The services in `listing` are not among these anchors: they count only at certain times.
    """

    def __init__(
        self,
        anchors: Iterable[Certificate] = (),
        listing: Listing | None = None,
        limited: Mapping[Certificate, frozenset[TrustPurpose]] | None = None,
    ) -> None:
        self._limited = {each: purposes for each, purposes in (limited or {}).items() if purposes}
        self._general = dict.fromkeys(anchors, frozenset(TrustPurpose))
        self._purposes = self._limited | self._general
        super().__init__(self._purposes)
        self.listing = listing
        self.purpose: TrustPurpose | None = None
        # They may answer for any CA (RFC 6960, 4.2.2.2), whatever the purpose of the path.
        self.responders = list(filter(self._is_responder, self._purposes))

    def _is_responder(self, anchor: Certificate) -> bool:
        """A CA is none, however it is trusted: it speaks only for what it has issued."""
        if TrustPurpose.OCSP not in self._purposes[anchor]:
            return False
        if anchor.is_ca:  # as a self-signed responder often says that it is
            return anchor.purposes == frozenset([OCSP_SIGNING])
        singled_out = self._limited.get(anchor) == frozenset([TrustPurpose.OCSP])
        return singled_out or OCSP_SIGNING in (anchor.purposes or ())

    def purposes_of(self, anchor: Certificate) -> frozenset[TrustPurpose]:
        return self._purposes.get(anchor, frozenset())

    def serving(self, purpose: TrustPurpose | None) -> "Trust":
        """The same trust, in which a path ends only at an anchor for this purpose (None: any)."""
        if not self._limited:
            return self
        narrowed = copy(self)
        narrowed.purpose = purpose
        return narrowed

    def named(self, subject: str) -> Iterable[Certificate]:
        same_name = super().named(subject)
        if self.purpose is None:
            return same_name
        return [each for each in same_name if self.purpose in self._purposes[each]]

    def known_as(self, subject: str) -> Iterable[Certificate]:
        """An anchor for another purpose may still be an ordinary link of a path."""
        return [*self.named(subject), *super().named(subject)]

    def anchor_for(self, certificate: Certificate) -> Certificate | None:
        """Of several with its name and key, the one that is a CA, and that lasts longest."""
        return max(
            self.with_key_of(certificate),
            key=lambda each: (
                each.is_ca is not False and each.may("key_cert_sign"),
                each.not_after,
            ),
            default=None,
        )

    @property
    def fingerprint(self) -> str:
        parts = [each.fingerprint for each in self._general]
        parts += [each.fingerprint + use for each, uses in self._limited.items() for use in uses]
        return fingerprint("".join(sorted(parts)).encode())


class Path(NamedTuple):
    certificates: tuple[Certificate, ...]  # from the signer upwards
    anchored: bool

    @property
    def top(self) -> Certificate:
        return self.certificates[-1]

    @property
    def links(self) -> Iterable[tuple[Certificate, Certificate]]:
        """Each certificate with its issuer."""
        return pairwise(self.certificates)

    @property
    def is_whole(self) -> bool:
        """No issuer is missing, whether or not the root is trusted."""
        return self.anchored or issued_by(self.top, self.top) is not None


def find_paths(leaf: Certificate, trust: Trust, others: CertificateIndex) -> list[Path]:
    """The paths that reach an anchor; failing that, the one that gets furthest."""
    paths = list(dict.fromkeys(islice(_extensions((leaf,), trust, others), 16 * MAX_PATHS)))
    anchored = [path for path in paths if path.anchored][:MAX_PATHS]
    # A signer that is itself trusted comes second, so that its issuer can still revoke it.
    anchored = anchored or [Path((itself,), anchored=True) for itself in trust.with_key_of(leaf)]
    return anchored or [max(paths, key=lambda path: (path.is_whole, len(path.certificates)))]


def _extensions(
    chain: tuple[Certificate, ...], trust: Trust, others: CertificateIndex
) -> Iterator[Path]:
    top = chain[-1]
    if len(chain) > 1 and trust.anchor_for(top):
        yield Path(chain, anchored=True)
        return
    keys = {(each.subject, each.key_info) for each in chain}
    issuers = [
        candidate
        for candidate in dict.fromkeys([*trust.known_as(top.issuer), *others.named(top.issuer)])
        if (candidate.subject, candidate.key_info) not in keys and issued_by(top, candidate)
    ]
    if not issuers or len(chain) == MAX_LENGTH:
        yield Path(chain, anchored=False)
        return
    for issuer in issuers:
        yield from _extensions((*chain, trust.anchor_for(issuer) or issuer), trust, others)


@lru_cache(maxsize=4096)
def broken_constraint(path: Path) -> str | None:
    """What RFC 5280, 6.1 holds against the path: CA flags, lengths, names, policies, extensions.

    Dates, algorithms and revocation depend on proofs of existence, so they are checked elsewhere.
    Raises UnreadableError if it cannot be told.
    """
    if len(path.certificates) == 1:
        return None
    if path.top.is_ca is False or not path.top.may("key_cert_sign"):
        return f"{path.top} is not a CA"
    if _is_plain(path):
        return None
    with der.reading("One of its extensions"):
        return pkix.objection(path.certificates)


def _is_plain(path: Path) -> bool:
    """Most paths have nothing to validate but that each issuer is a CA within its length."""
    below_anchor = path.certificates[:-1]
    return not any(each.has_constraints for each in below_anchor) and all(
        ca.is_ca and ca.may("key_cert_sign") and (ca.path_length is None or ca.path_length >= depth)
        for depth, ca in enumerate(below_anchor[1:])
    )
