"""The sandbox as a whole: its providers, its clock, its server, and its state on disk."""

import json
from dataclasses import asdict
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from cryptography import x509
from cryptography.hazmat.primitives import serialization

from preservation.basics.clock import Clock
from preservation.basics.errors import UsageError
from preservation.basics.files import write_atomically
from preservation.sandbox.certificates import ML_DSA, Identity, Suite
from preservation.sandbox.provider import Provider
from preservation.sandbox.server import Server

# A saved sandbox has a new port each time, so its certificates name this instead. The name is
# reserved and resolves nowhere; its archive turns it into the port of the moment.
SAVED_ADDRESS = "http://sandbox.invalid"
STATE = "state.json"
DEFAULT = "sandbox"


class Sandbox:
    """`saved` keeps keys and certificates in the folder, from one use to the next."""

    def __init__(self, folder: Path, clock: Clock | None = None, *, saved: bool = False) -> None:
        self.folder = folder
        self.anchors = folder / "anchors"
        self.anchors.mkdir(parents=True, exist_ok=True)
        self.clock = clock or Clock()
        self.providers: dict[str, Provider] = {}
        self._saved = saved
        self._server = Server(self.providers)
        self.url = self._server.url
        if saved and (folder / STATE).exists():
            self._load()
        self.advance(timedelta(0))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.stop()
        self._save()

    def provider(self, name: str = DEFAULT) -> Provider:
        """Made when it is first asked for. Its roots appear in `anchors`."""
        if name not in self.providers:
            self._new_provider(name).rotate()
        return self.providers[name]

    def advance(self, by: timedelta) -> None:
        self.clock.offset += by
        self.provider()
        for provider in self.providers.values():
            provider.rotate()
        self._save()

    def move_to_ml_dsa(self) -> None:
        for provider in self.providers.values():
            if provider.suite != ML_DSA:
                provider.suite = ML_DSA
                provider.roll_over()

    def _new_provider(self, name: str) -> Provider:
        def publish(root: Identity) -> None:
            (self.anchors / f"{name}-{root.serial:x}.pem").write_bytes(root.pem)

        address = SAVED_ADDRESS if self._saved else self.url
        self.providers[name] = Provider(name, address, self.clock, publish)
        return self.providers[name]

    def _save(self) -> None:
        if self._saved:
            state = {name: _provider_state(each) for name, each in self.providers.items()}
            write_atomically(self.folder / STATE, [json.dumps(state).encode()])

    def _load(self) -> None:
        try:
            for name, state in json.loads((self.folder / STATE).read_text()).items():
                _restore(self._new_provider(name), state)
        except (ValueError, LookupError) as error:
            raise UsageError(
                f"{self.folder / STATE} is damaged; make a new practice archive."
            ) from error


def _provider_state(provider: Provider) -> dict[str, Any]:
    def written(identity: Identity) -> dict[str, Any]:
        key = identity.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        return {
            "certificate": identity.pem.decode(),
            "key": key.decode(),
            "suite": asdict(identity.suite),
            "issuer": identity.issuer and identity.issuer.serial,
        }

    return {
        "suite": asdict(provider.suite),
        "authorities": [written(each) for each in provider.authorities],
        "tsa": written(provider.tsa),
        "revoked": [
            [serial, at.isoformat(), why] for serial, (at, why) in provider.revoked.items()
        ],
    }


def _restore(provider: Provider, state: dict[str, Any]) -> None:
    def read(saved: dict[str, Any]) -> Identity:
        return Identity(
            x509.load_pem_x509_certificate(saved["certificate"].encode()),
            serialization.load_pem_private_key(saved["key"].encode(), None),
            Suite(**saved["suite"]),
            provider.authority(saved["issuer"]) if saved["issuer"] else None,
        )

    provider.suite = Suite(**state["suite"])
    for saved in state["authorities"]:
        provider.authorities.append(read(saved))
    tsa, ca, root = read(state["tsa"]).chain
    provider.current = {"tsa": tsa, "ca": ca, "root": root}
    provider.revoked = {
        serial: (datetime.fromisoformat(at), why) for serial, at, why in state["revoked"]
    }
