"""Trust anchors, and the certificate paths that lead to them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from itertools import islice, pairwise

from asn1crypto import x509
from pyhanko_certvalidator import ValidationContext
from pyhanko_certvalidator.authority import CertTrustAnchor
from pyhanko_certvalidator.errors import ValidationError
from pyhanko_certvalidator.path import ValidationPath
from pyhanko_certvalidator.policy_decl import (
    NO_REVOCATION,
    AcceptAllAlgorithms,
    CertRevTrustPolicy,
)
from pyhanko_certvalidator.sig_validate import SignatureValidator
from pyhanko_certvalidator.validate import async_validate_path

from preservation.evidence import der
from preservation.evidence.certificate import Certificate, fingerprint, issued_by
from preservation.evidence.listing import Listing

MAX_LENGTH = 10
MAX_PATHS = 16  # meshes of cross-certificates have more than anyone needs


class Directory:
    """Certificates by subject and by issuer."""

    def __init__(self, certificates: Iterable[Certificate] = ()) -> None:
        self._by_subject: dict[str, dict[Certificate, None]] = {}
        self._by_issuer: dict[str, dict[Certificate, None]] = {}
        for certificate in certificates:
            self._by_issuer.setdefault(certificate.issuer, {})[certificate] = None
            self._by_subject.setdefault(certificate.subject, {})[certificate] = None

    def named(self, subject: str) -> Iterable[Certificate]:
        return self._by_subject.get(subject, ())

    def issued_under(self, issuer: str) -> Iterable[Certificate]:
        return self._by_issuer.get(issuer, ())

    def __iter__(self) -> Iterator[Certificate]:
        return (each for group in self._by_subject.values() for each in group)


class Trust(Directory):
    """An anchor is a name and a key that the operator chose to trust (RFC 5280, 6.1.1 d).

    Its own dates and signature say nothing about that choice, so they are not checked.
    The services in `listing` are not among these anchors: they count only at certain times.
    """

    def __init__(self, anchors: Iterable[Certificate] = (), listing: Listing | None = None) -> None:
        super().__init__(anchors)
        self.listing = listing

    def anchor_for(self, certificate: Certificate) -> Certificate | None:
        same_name = self.named(certificate.subject)
        return next((each for each in same_name if each.key_info == certificate.key_info), None)

    @property
    def fingerprint(self) -> str:
        return fingerprint("".join(sorted(each.fingerprint for each in self)).encode())


@dataclass(frozen=True)
class Path:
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


def find_paths(leaf: Certificate, trust: Trust, others: Directory) -> list[Path]:
    """The paths that reach an anchor; failing that, the one that gets furthest."""

    def extend(chain: tuple[Certificate, ...]) -> Iterator[Path]:
        top = chain[-1]
        if len(chain) > 1 and trust.anchor_for(top):
            yield Path(chain, anchored=True)
            return
        keys = {(each.subject, each.key_info) for each in chain}
        issuers = [
            candidate
            for candidate in dict.fromkeys([*trust.named(top.issuer), *others.named(top.issuer)])
            if (candidate.subject, candidate.key_info) not in keys and issued_by(top, candidate)
        ]
        if not issuers or len(chain) == MAX_LENGTH:
            yield Path(chain, anchored=False)
            return
        for issuer in issuers:
            yield from extend((*chain, trust.anchor_for(issuer) or issuer))

    paths = list(dict.fromkeys(islice(extend((leaf,)), 16 * MAX_PATHS)))
    anchored = [path for path in paths if path.anchored][:MAX_PATHS]
    # A signer that is itself trusted comes second, so that its issuer can still revoke it.
    if not anchored and (itself := trust.anchor_for(leaf)):
        return [Path((itself,), anchored=True)]
    return anchored or [max(paths, key=lambda path: (path.is_whole, len(path.certificates)))]


class _AlreadyChecked(SignatureValidator):
    """`find_paths` joins two certificates only after it has verified the signature."""

    def validate_signature(self, *_: object, **__: object) -> None:
        return None


@lru_cache(maxsize=4096)
def broken_constraint(path: Path) -> str | None:
    """What RFC 5280, 6.1 holds against the path: CA flags, lengths, names, policies, extensions.

    Dates, algorithms and revocation depend on proofs of existence, so they are checked elsewhere.
    """
    if len(path.certificates) == 1:
        return None
    if path.top.is_ca is False or not path.top.may("key_cert_sign"):
        return f"{path.top} is not a CA"
    with der.ONE_AT_A_TIME:
        return _validate(path)


def _validate(path: Path) -> str | None:
    anchor, *middle = map(_parsed, reversed(path.certificates[1:]))
    chain = ValidationPath(CertTrustAnchor(anchor), middle, _parsed(path.certificates[0]))
    context = ValidationContext(
        trust_roots=[],
        moment=path.certificates[0].not_before,
        time_tolerance=timedelta(days=365 * 1000),
        revinfo_policy=CertRevTrustPolicy(NO_REVOCATION),
        algorithm_usage_policy=AcceptAllAlgorithms(),
        signature_validator=_AlreadyChecked(),
    )
    try:
        # It has nothing to fetch, so it finishes in one step and needs no event loop.
        async_validate_path(context, chain).send(None)
    except StopIteration:
        return None
    except (ValidationError, ValueError, TypeError, KeyError) as error:
        return (
            str(error).partition("\n")[0].removeprefix("The path could not be validated because ")
        )
    raise AssertionError("path validation waited for something")


@lru_cache(maxsize=256)
def _parsed(certificate: Certificate) -> x509.Certificate:
    return x509.Certificate.load(certificate.der)
