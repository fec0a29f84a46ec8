"""A PKI that we did not write, with as much of the sandbox's interface as a rig needs."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import urllib3
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_der_private_key

from benchmarks.rig import Rig
from preservation.basics.clock import Clock
from preservation.sandbox.certificates import Identity, Suite
from preservation.sandbox.samples import local_token
from preservation.x509 import der
from tests.helpers.judges import BOUNCY_CASTLE

WARMING_TOKENS = 5000  # until Java has compiled the TSA, which shares our cores


class BouncyCastle:
    def __init__(self, folder, url, clock):
        self.clock, self.url, self.tsa_url = clock, url, f"{url}/tsa"
        self._http = urllib3.PoolManager()
        root = self._authority("root", None)
        self._ca = self._authority("ca", root)
        self.tsa = self._ca  # the samples only ask it whether its tokens are as large as ML-DSA's
        self.anchors = folder / "anchors"
        self.anchors.mkdir()
        (self.anchors / "root.pem").write_bytes(root.pem)

    def provider(self):
        return self

    def advance(self, by):
        self.clock.offset += by
        self._ask("clock", _milliseconds(self.clock.offset))

    def delay_tokens(self, by):
        self._ask("delay", _milliseconds(by))

    def issue(self, name):
        certificate, key = der.children(self._ask("signer", name))
        loaded = x509.load_der_x509_certificate(certificate), load_der_private_key(key, None)
        return Identity(*loaded, Suite(), self._ca)

    def token(self, query):
        _status, token = der.children(self._ask("tsa", query))
        return token

    def _authority(self, name, issuer):
        certificate = x509.load_der_x509_certificate(self._ask(f"{name}.cer"))
        return Identity(certificate, None, Suite("rsa3072"), issuer)

    def _ask(self, service, body=None):
        return self._http.request("POST", f"{self.url}/{service}", body=body).data


def _milliseconds(span):
    return str(span // timedelta(milliseconds=1))


@contextmanager
def bouncy_castle_rig(folder, start):
    if not (shutil.which("java") and all(Path(jar).exists() for jar in BOUNCY_CASTLE)):
        sys.exit("This benchmark needs a JDK and BouncyCastle (Debian's libbcpkix-java).")
    folder.mkdir()
    program = Path(__file__).with_name("TestPki.java")
    command = ["java", "-cp", ":".join(BOUNCY_CASTLE), program, _milliseconds(start)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        pki = BouncyCastle(folder, server.stdout.readline().decode().strip(), Clock(start))
        for _ in range(WARMING_TOKENS):
            local_token(pki, b"")
        yield Rig(folder, pki)
    shutil.rmtree(folder)
