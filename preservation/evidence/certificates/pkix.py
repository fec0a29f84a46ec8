"""RFC 5280, 6.1 in full, by pyHanko's validator: names, policies, lengths, critical extensions."""

from collections.abc import Sequence
from datetime import timedelta

from asn1crypto import x509
from pyhanko_certvalidator import ValidationContext
from pyhanko_certvalidator.authority import CertTrustAnchor
from pyhanko_certvalidator.errors import ValidationError
from pyhanko_certvalidator.path import ValidationPath
from pyhanko_certvalidator.policy_decl import NO_REVOCATION, AcceptAllAlgorithms, CertRevTrustPolicy
from pyhanko_certvalidator.sig_validate import SignatureValidator
from pyhanko_certvalidator.validate import async_validate_path

from preservation.x509 import der
from preservation.x509.certificate import PATH_EXTENSIONS, POLICIES, UNDERSTOOD, Certificate
from preservation.x509.encoding import TRUE, octets, oid, sequence, tagged


class _AlreadyChecked(SignatureValidator):
    """`find_paths` joins two certificates only after it has verified the signature."""

    def validate_signature(self, *_: object, **__: object) -> None:
        return None


def objection(certificates: Sequence[Certificate]) -> str | None:
    """From the signer up to the anchor. The caller is `der.reading`, for the library's own errors."""
    anchor, *middle, leaf = (_essentials(each) for each in reversed(certificates))
    context = ValidationContext(
        trust_roots=[],
        moment=certificates[0].not_before,
        time_tolerance=timedelta(days=365 * 1000),
        revinfo_policy=CertRevTrustPolicy(NO_REVOCATION),
        algorithm_usage_policy=AcceptAllAlgorithms(),
        signature_validator=_AlreadyChecked(),
    )
    try:
        # It has nothing to fetch, so it finishes in one step and needs no event loop.
        async_validate_path(context, ValidationPath(CertTrustAnchor(anchor), middle, leaf)).send(
            None
        )
    except StopIteration:
        return None
    except ValidationError as error:
        first_line = str(error).partition("\n")[0]
        return first_line.removeprefix("The path could not be validated because ")
    raise AssertionError("path validation waited for something")


def _essentials(certificate: Certificate) -> x509.Certificate:
    """Without what decides nothing here, such as notices, in which the library may trip."""
    body, *signature = der.children(certificate.der)
    members = der.children(body)
    kept = []
    for kind, critical, value in certificate.extensions:
        if kind == POLICIES:
            value = sequence(*(sequence(der.children(each)[0]) for each in der.children(value)))
        if kind in PATH_EXTENSIONS or (critical and kind not in UNDERSTOOD):
            kept.append(sequence(oid(kind), TRUE if critical else b"", octets(value)))
    body = sequence(*(each for each in members if each[0] != 0xA3), tagged(3, sequence(*kept)))
    return x509.Certificate.load(sequence(body, *signature))
