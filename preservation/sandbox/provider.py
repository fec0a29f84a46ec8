"""One trust service provider: a root, an issuing CA, a TSA, and their revocation services."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from threading import RLock
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.x509 import ocsp

from preservation.clock import Clock
from preservation.sandbox import tokens
from preservation.sandbox.certificates import Identity, Profile, Role, Suite, issue
from preservation.sandbox.tsa import TsaBehaviour, make_token

YEAR = timedelta(days=365)
LIFE: dict[Role, timedelta] = {
    "root": 25 * YEAR,
    "ca": 12 * YEAR,
    "tsa": 6 * YEAR,
    "signer": 2 * YEAR,
    "responder": YEAR,
}
_DER = serialization.Encoding.DER


@dataclass
class Behaviour(TsaBehaviour):
    """Switches for tests. They are not saved."""

    rotates: bool = True  # new certificates appear in good time
    ocsp_down: bool = False
    crl_down: bool = False
    delegates_ocsp: bool = True
    responder_exempt: bool = True  # by ocsp-nocheck
    publishes_every: timedelta = timedelta(seconds=1)
    data_lasts: timedelta = timedelta(days=7)
    crl_filler: int = 0  # entries for certificates that never existed


class Provider:
    def __init__(
        self, name: str, address: str, clock: Clock, on_new_root: Callable[[Identity], None]
    ) -> None:
        self.name = name
        self.address = f"{address}/{name}"
        self.suite = Suite()
        self.behaviour = Behaviour()
        self.requests: Counter[str] = Counter()  # by service, and "token" for each one issued
        self.authorities: list[Identity] = []  # every root and CA there has been
        self.current: dict[Role, Identity] = {}
        self.revoked: dict[int, tuple[datetime, str]] = {}
        self._clock = clock
        self._on_new_root = on_new_root
        self._responders: dict[tuple[int, bool], Identity] = {}
        self._crls: dict[int, tuple[object, bytes]] = {}
        self._lock = RLock()

    @property
    def tsa_url(self) -> str:
        return f"{self.address}/tsa"

    @property
    def tsa(self) -> Identity:
        return self.current["tsa"]

    @property
    def ca(self) -> Identity:
        return self.current["ca"]

    @property
    def root(self) -> Identity:
        return self.current["root"]

    def rotate(self) -> None:
        """Replace the TSA's certificate once half its life is over."""
        tsa = self.current.get("tsa")
        if not tsa or (
            self.behaviour.rotates and tsa.not_after < self._clock.now() + LIFE["tsa"] / 2
        ):
            self.roll_over()

    def roll_over(self, life: timedelta = LIFE["tsa"], **options: Any) -> Identity:
        """A new TSA certificate, under a new CA and root if those would not outlive it."""
        now = self._clock.now()

        def wears_out(role: Role, needed: timedelta) -> bool:
            held = self.current.get(role)
            return not held or held.suite != self.suite or held.not_after < now + needed

        if wears_out("ca", LIFE["tsa"]):
            if wears_out("root", LIFE["ca"]):
                self.current["root"] = self.issue(f"{self.name} root {now.year}", "root")
                self._on_new_root(self.root)
            self.current["ca"] = self.issue(f"{self.name} CA {now.year}", "ca", issuer=self.root)
        self.current["tsa"] = self.issue(f"{self.name} TSA {now.year}", "tsa", life, **options)
        return self.tsa

    def issue(
        self,
        name: str,
        role: Role = "signer",
        life: timedelta | None = None,
        issuer: Identity | None = None,
        **options: Any,
    ) -> Identity:
        """`options` are fields of `Profile`."""
        now = self._clock.now().replace(microsecond=0)
        profile = Profile(
            name, role, now - timedelta(hours=1), now + (life or LIFE[role]), self.suite
        )
        if role != "root":
            issuer = issuer or self.ca
            profile = replace(
                profile,
                ocsp_url=f"{self.address}/ocsp/{issuer.serial}",
                crl_url=f"{self.address}/crl/{issuer.serial}",
                issuer_url=f"{self.address}/issuer/{issuer.serial}",
            )
        identity = issue(replace(profile, **options), issuer)
        if role in ("root", "ca"):
            self.authorities.append(identity)
        return identity

    def revoke(
        self, identity: Identity, at: datetime | None = None, reason: str = "key_compromise"
    ) -> None:
        self.revoked[identity.serial] = at or self._clock.now(), reason

    def authority(self, serial: int) -> Identity:
        return next(each for each in self.authorities if each.serial == serial)

    def token(self, query: bytes) -> bytes:
        return make_token(self.tsa, query, self._clock.now(), self.behaviour)

    def ocsp(self, issuer: Identity, query: bytes) -> bytes:
        asked = ocsp.load_der_ocsp_request(query)
        published = self._published()
        revoked_at, reason = self.revoked.get(asked.serial_number, (None, None))
        signer = self._responder(issuer) if self.behaviour.delegates_ocsp else issuer
        builder = ocsp.OCSPResponseBuilder().add_response_by_hash(
            asked.issuer_name_hash,
            asked.issuer_key_hash,
            asked.serial_number,
            asked.hash_algorithm,
            ocsp.OCSPCertStatus.REVOKED if revoked_at else ocsp.OCSPCertStatus.GOOD,
            published,
            published + self.behaviour.data_lasts,
            revoked_at,
            x509.ReasonFlags[reason] if reason else None,
        )
        builder = builder.responder_id(ocsp.OCSPResponderEncoding.HASH, signer.certificate)
        if signer is not issuer:
            builder = builder.certificates([signer.certificate])
        unsigned = builder.sign(signer.key, signer.suite.hash_type).public_bytes(_DER)
        return tokens.ocsp_produced_at(unsigned, self._clock.now(), signer)

    def ocsp_for(self, identity: Identity) -> bytes:
        assert identity.issuer is not None
        request = ocsp.OCSPRequestBuilder().add_certificate(
            identity.certificate, identity.issuer.certificate, Suite(hash="sha1").hash_type
        )
        return self.ocsp(identity.issuer, request.build().public_bytes(_DER))

    def crl(self, issuer: Identity) -> bytes:
        with self._lock:
            published = self._published()
            edition = published, dict(self.revoked), self.behaviour.crl_filler
            if self._crls.get(issuer.serial, (None, b""))[0] != edition:
                self._crls[issuer.serial] = edition, self._make_crl(issuer, published)
            return self._crls[issuer.serial][1]

    def _make_crl(self, issuer: Identity, published: datetime) -> bytes:
        entries = [
            x509.RevokedCertificateBuilder(serial, at.replace(tzinfo=None))
            .add_extension(x509.CRLReason(x509.ReasonFlags[reason]), critical=False)
            .build()
            for serial, (at, reason) in self.revoked.items()
        ]
        start = published.replace(tzinfo=None)
        entries += [
            x509.RevokedCertificateBuilder(serial, start).build()
            for serial in range(1, self.behaviour.crl_filler + 1)
        ]
        builder = x509.CertificateRevocationListBuilder(
            issuer.certificate.subject, start, start + self.behaviour.data_lasts, [], entries
        ).add_extension(x509.CRLNumber(int(published.timestamp())), critical=False)
        suite = issuer.suite
        return builder.sign(
            issuer.key, suite.hash_type, rsa_padding=suite.rsa_padding
        ).public_bytes(_DER)

    def _published(self) -> datetime:
        step = self.behaviour.publishes_every.total_seconds()
        return datetime.fromtimestamp(self._clock.now().timestamp() // step * step, UTC)

    def _responder(self, issuer: Identity) -> Identity:
        exempt, now = self.behaviour.responder_exempt, self._clock.now()
        with self._lock:
            held = self._responders.get((issuer.serial, exempt))
            if not held or not now + YEAR / 2 < held.not_after <= now + YEAR:
                held = self._responders[issuer.serial, exempt] = self.issue(
                    f"{self.name} responder {now.year}",
                    "responder",
                    issuer=issuer,
                    suite=issuer.suite,
                    extensions=[(x509.OCSPNoCheck(), False)] if exempt else [],
                )
            return held
