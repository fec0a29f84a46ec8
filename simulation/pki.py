"""The sandbox's providers over the decades: their certificates, outages and revocations."""

from collections.abc import Callable
from datetime import datetime, timedelta
from itertools import count

from preservation.sandbox.certificates import ML_DSA, Identity
from preservation.sandbox.provider import Provider
from preservation.sandbox.tokens import TsaFault
from preservation.sandbox.world import DEFAULT, Sandbox
from simulation.model import Key
from simulation.setup import MOVE_TO_ML_DSA, PROVIDERS, YEAR, Setup

SIGNERS = DEFAULT  # the provider that certifies the signers; the archive buys nothing from it

_REPLACED_AT = 0.6  # of a TSA certificate's life, when so much is left


def key_of(identity: Identity) -> Key:
    """A root's dates do not matter to a verdict."""
    ends = min(each.not_after for each in identity.chain[:-1])
    name = identity.certificate.subject.rfc4514_string().partition(",")[0].removeprefix("CN=")
    return Key(name, ends, all(each.suite.is_ml_dsa for each in identity.chain))


def _is_revoked(identity: Identity, provider: Provider) -> bool:
    return any(each.serial in provider.revoked for each in identity.chain)


class Pki:
    def __init__(self, sandbox: Sandbox, setup: Setup, on_token: Callable[[Key], None]) -> None:
        self._sandbox, self._setup, self._numbers = sandbox, setup, count(1)
        self._lives = {"first": setup.first_tsa_life, "second": setup.second_tsa_life}
        self.providers = {name: sandbox.provider(name) for name in (*PROVIDERS, SIGNERS)}
        self.tsas: dict[str, list[Identity]] = {name: [] for name in self.providers}
        for provider in self.providers.values():
            self._prepare(provider, on_token)

    @property
    def now(self) -> datetime:
        return self._sandbox.clock.now()

    @property
    def tokens_sold(self) -> int:
        return sum(each.requests["token"] for each in self.providers.values())

    def advance(self, by: timedelta) -> None:
        self._sandbox.advance(by)
        for provider in self.providers.values():
            moves = self._setup.post_quantum and self.now >= MOVE_TO_ML_DSA
            if moves and provider.suite != ML_DSA:
                provider.suite = ML_DSA
                self._replace_tsa(provider)
            elif key_of(provider.tsa).ends < self.now + _REPLACED_AT * self._life(provider):
                self._replace_tsa(provider)

    def set_tsa_down(self, name: str, is_down: bool) -> None:
        self.providers[name].behaviour.tsa_fault = TsaFault.DOWN if is_down else None

    def set_ca_down(self, name: str, is_down: bool) -> None:
        behaviour = self.providers[name].behaviour
        behaviour.ocsp_down = behaviour.crl_down = behaviour.issuer_down = is_down

    def revoke_tsas(self, name: str, reason: str) -> list[Key]:
        """All that are still valid under a provider's present root. It goes on with a new one.

        To the archive, another root is another provider. For `ca_compromise`, their CAs are revoked.
        """
        provider = self.providers[name]
        valid = [each for each in self.tsas[name] if key_of(each).ends > self.now]
        related = [each for each in valid if each.chain[-1] is provider.root]
        revoked = [tsa for tsa in related if not _is_revoked(tsa, provider)]
        for tsa in revoked:
            provider.revoke(tsa.chain[1] if reason == "ca_compromise" else tsa, reason=reason)
        self._replace_tsa(provider)
        return list(map(key_of, revoked))

    def revoke_signer(self, signer: Identity) -> None:
        provider = self.providers[SIGNERS]
        if signer.serial not in provider.revoked:
            provider.revoke(signer)

    def remember(self) -> Callable[[], None]:
        """Returns a function that takes back all that happens from now on, and the time too."""
        clock, offset = self._sandbox.clock, self._sandbox.clock.offset
        tsas = {name: list(each) for name, each in self.tsas.items()}
        states = [(p, p.suite, dict(p.current), dict(p.revoked)) for p in self.providers.values()]

        def take_back() -> None:
            clock.offset, self.tsas = offset, tsas
            for provider, suite, current, revoked in states:
                provider.suite, provider.current, provider.revoked = suite, current, revoked

        return take_back

    def _prepare(self, provider: Provider, on_token: Callable[[Key], None]) -> None:
        def note_token(info: bytes) -> bytes:
            on_token(key_of(provider.tsa))
            return info

        behaviour, setup = provider.behaviour, self._setup
        behaviour.rotates, behaviour.tsa_rewrites_info = False, note_token
        behaviour.ocsp_lasts, behaviour.data_lasts = setup.ocsp_lasts, setup.crl_lasts
        self._replace_tsa(provider)

    def _life(self, provider: Provider) -> timedelta:
        return self._lives.get(provider.name, 6 * YEAR)

    def _replace_tsa(self, provider: Provider) -> None:
        """Each has a name of its own, by which the archive's alerts tell of it."""
        life, number = self._life(provider), next(self._numbers)
        provider.roll_over()  # for a new root, if one is needed
        ca, ends_early = provider.ca, self._setup.cas_end_early and provider.name != SIGNERS
        if ends_early or ca.not_after < self.now + life or _is_revoked(ca, provider):
            ca_life = life if ends_early else 12 * YEAR
            ca = provider.issue(f"{provider.name} CA {number}", "ca", ca_life, provider.root)
        own_life = life + 2 * YEAR if ends_early else life
        provider.current["tsa"] = provider.issue(
            f"{provider.name} TSA {number}", "tsa", own_life, ca
        )
        self.tsas[provider.name].append(provider.tsa)
