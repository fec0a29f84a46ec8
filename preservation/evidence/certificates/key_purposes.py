"""Is a signer's certificate meant for something else? By its key purposes (RFC 5280, 4.2.1.12)."""

from preservation.evidence.check import Check
from preservation.evidence.findings import Indication
from preservation.x509.certificate import OCSP_SIGNING, TIME_STAMPING, Certificate

_SERVICE_PURPOSES = {
    "1.3.6.1.5.5.7.3.1": "TLS servers",
    OCSP_SIGNING: "OCSP",
    TIME_STAMPING: "time-stamping",
}
# TLS clients, and two kinds of server-gated cryptography: web servers have these as well.
_BESIDE_TLS_SERVERS = {"1.3.6.1.5.5.7.3.2", "1.3.6.1.4.1.311.10.3.3", "2.16.840.1.113730.4.1"}


def check_signing_purpose(signer: Certificate, check: Check) -> None:
    """Signers' certificates name all sorts of purposes, so only a service's are held against one."""
    purposes = signer.purposes or frozenset()
    services = [name for purpose, name in _SERVICE_PURPOSES.items() if purpose in purposes]
    if not services or purposes - _SERVICE_PURPOSES.keys() - _BESIDE_TLS_SERVERS:
        return
    sentence = (
        f"The certificate {signer} is for {' and '.join(services)}, not for signing documents"
    )
    if signer.purposes_are_critical:
        check.fail(Indication.CHAIN_CONSTRAINTS_FAILURE, f"{sentence}; ask for a new signature.")
    else:
        check.warnings.append(f"{sentence}.")
