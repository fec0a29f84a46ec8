"""One trust service provider: a root, an issuing CA, a TSA, and their revocation services."""

from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from threading import RLock
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.x509 import ocsp

from preservation.basics.clock import Clock
from preservation.sandbox import tokens
from preservation.sandbox.ca import CaBehaviour, Entry, crl_number, make_bundle, make_crl, make_ocsp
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
class Behaviour(TsaBehaviour, CaBehaviour):
    """Switches for tests. They are not saved."""

    rotates: bool = True  # new certificates appear in good time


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
        self.revoked: dict[int, Entry] = {}
        self._clock = clock
        self._on_new_root = on_new_root
        self._responders: dict[tuple[int, bool], Identity] = {}
        self._crls: dict[int, tuple[object, bytes]] = {}
        self._bases: dict[int, tuple[datetime, dict[int, Entry]]] = {}
        self._first_answers: dict[bytes, bytes] = {}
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
        """An empty `reason` gives none."""
        self.revoked[identity.serial] = at or self._clock.now(), reason

    def authority(self, serial: int) -> Identity:
        return next(each for each in self.authorities if each.serial == serial)

    def token(self, query: bytes) -> bytes:
        return make_token(self.tsa, query, self._clock.now(), self.behaviour)

    def issuer_file(self, issuer: Identity) -> bytes:
        bundle = self.behaviour.issuer_bundles.get(issuer)
        return make_bundle(bundle) if bundle else issuer.der

    def ocsp(self, issuer: Identity, query: bytes) -> bytes:
        behaviour = self.behaviour
        signer = behaviour.responder or (
            self._responder(issuer) if behaviour.delegates_ocsp else issuer
        )
        draft = make_ocsp(
            query,
            signer,
            self._published(),
            self.revoked,
            behaviour,
            is_delegate=signer is not issuer,
        )
        answer = tokens.ocsp_produced_at(draft, self._clock.now(), signer)
        return self._first_answers.setdefault(query, answer) if behaviour.ocsp_repeats else answer

    def ocsp_for(self, identity: Identity) -> bytes:
        assert identity.issuer is not None
        request = ocsp.OCSPRequestBuilder().add_certificate(
            identity.certificate, identity.issuer.certificate, Suite(hash="sha1").hash_type
        )
        return self.ocsp(identity.issuer, request.build().public_bytes(_DER))

    def crl(self, issuer: Identity) -> bytes:
        behaviour = self.behaviour
        with self._lock:
            published, revoked = self._base(issuer)
            edition = published, revoked, copy(behaviour)
            if self._crls.get(issuer.serial, (None, b""))[0] != edition:
                where = x509.UniformResourceIdentifier(f"{self.address}/delta/{issuer.serial}")
                freshest = x509.FreshestCRL([x509.DistributionPoint([where], None, None, None)])
                extensions = [(freshest, False)] if behaviour.deltas else []
                signer = behaviour.crl_signers.get(issuer, issuer)
                crl = make_crl(signer, published, revoked, behaviour, *extensions)
                self._crls[issuer.serial] = edition, crl
            return self._crls[issuer.serial][1]

    def delta_crl(self, issuer: Identity) -> bytes:
        since, before = self._base(issuer)
        changes = dict(self.revoked.items() - before.items())
        for serial in before.keys() - self.revoked.keys():
            changes[serial] = before[serial][0], "remove_from_crl"
        signer = self.behaviour.crl_signers.get(issuer, issuer)
        indicator = x509.DeltaCRLIndicator(crl_number(since)), True
        return make_crl(signer, self._published(), changes, self.behaviour, indicator)

    def _base(self, issuer: Identity) -> tuple[datetime, dict[int, Entry]]:
        """When the complete CRL was made, and what was revoked then."""
        with self._lock:
            held, behaviour = self._bases.get(issuer.serial), self.behaviour
            if not (
                behaviour.deltas and held and held[0] + behaviour.data_lasts > self._clock.now()
            ):
                held = self._bases[issuer.serial] = self._published(), dict(self.revoked)
            return held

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
