"""PKIs that we did not write, on loopback. Each has a signer, and a TSA with two certificates."""

import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from threading import Lock

from certomancer.integrations.animator import Animator, AnimatorArchStore
from certomancer.registry import ArchLabel, CertLabel, CertomancerConfig
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from werkzeug.test import Client

from preservation.sandbox.certificates import Identity, Suite
from tests.helpers.servers import serving

DAYS = {"root": 7000, "ca": 5000, "responder": 4000, "signer": 300, "old": 1000, "new": 2500}


@dataclass
class Pki:
    anchors: Path
    signer: Identity
    tsa_url: str  # to which "old" or "new" is appended
    seen: list


def identity(folder, name, issuer=None):
    return Identity(
        x509.load_pem_x509_certificate((folder / f"{name}.pem").read_bytes()),
        serialization.load_pem_private_key((folder / f"{name}.key").read_bytes(), None),
        Suite(),
        issuer,
    )


def finished(folder, server, tsa_url):
    anchors = folder / "anchors"
    anchors.mkdir()
    (anchors / "root.pem").write_bytes((folder / "root.pem").read_bytes())
    ca = identity(folder, "ca", identity(folder, "root"))
    return Pki(anchors, identity(folder, "signer", ca), tsa_url, server.seen)


OPENSSL_SETTINGS = """
[authority]
database = $ENV::ISSUER.index
certificate = $ENV::ISSUER.pem
private_key = $ENV::ISSUER.key
new_certs_dir = .
rand_serial = yes
default_md = sha256
default_crl_days = 7
policy = any_name
[any_name]
commonName = supplied
[root]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign, cRLSign
[ca]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign, cRLSign
crlDistributionPoints = URI:{url}/crl
[responder]
extendedKeyUsage = OCSPSigning
noCheck = yes
[signer]
keyUsage = critical, nonRepudiation
authorityInfoAccess = OCSP;URI:{url}/ocsp
[stamping]
keyUsage = critical, digitalSignature
extendedKeyUsage = critical, timeStamping
authorityInfoAccess = OCSP;URI:{url}/ocsp
[tsa]
serial = tsa.serial
signer_digest = sha384
default_policy = 2.999.1
digests = sha256, sha512
accuracy = secs:1, millisecs:500
clock_precision_digits = 3
ordering = yes
tsa_name = yes
ess_cert_id_chain = yes
ess_cert_id_alg = sha256
"""


@contextmanager
def openssl_pki(folder):
    """`openssl ca`, `ocsp` and `ts -reply`. They go by the machine's clock."""
    one_at_a_time = Lock()

    def openssl(arguments, issuer="ca"):
        command = ["env", f"ISSUER={issuer}", "openssl", *arguments.split()]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr

    def answer(request):
        service, _, unit = request.path[1:].partition("/")
        commands = {
            "crl": "ca -config settings -name authority -gencrl -out reply",
            "ocsp": "ocsp -index ca.index -CA ca.pem -rsigner responder.pem -rkey responder.key "
            "-ndays 7 -reqin query -respout reply",
            "tsa": f"ts -reply -config settings -section tsa -signer {unit}.pem -inkey {unit}.key "
            "-chain ca.pem -queryfile query -out reply",
        }
        with one_at_a_time:
            (folder / "query").write_bytes(request.body)
            openssl(commands[service], "root")
            return 200, {}, (folder / "reply").read_bytes()

    folder.mkdir()
    with serving(answer) as server:
        (folder / "settings").write_text(OPENSSL_SETTINGS.format(url=server.url))
        (folder / "tsa.serial").write_text("01\n")
        for name, days in DAYS.items():
            issuer = "root" if name in ("root", "ca") else "ca"
            is_tsa = name in ("old", "new")
            key = "rsa:3072" if is_tsa else "ec -pkeyopt ec_paramgen_curve:P-256"
            (folder / f"{issuer}.index").touch()
            openssl(f"req -new -newkey {key} -nodes -subj /CN={name} -keyout {name}.key -out csr")
            openssl(
                f"ca -batch -notext -config settings -name authority -days {days} -in csr "
                f"-extensions {'stamping' if is_tsa else name} -out {name}.pem "
                + ("-selfsign" if name == "root" else ""),
                issuer,
            )
        yield finished(folder, server, f"{server.url}/tsa/")


def certomancer_settings(start):
    def smart(kind, schema, params, critical=False):
        return {
            "id": kind,
            "critical": critical,
            "smart-value": {"schema": schema, "params": params},
        }

    def usage(*names):
        return smart("key_usage", "key-usage", list(names), critical=True)

    def crl(issuer):
        return smart("crl_distribution_points", "crl-dist-url", {"crl-repo-names": [issuer]})

    def access(**params):
        repository = {"ca-issuer-links": [{"repo": "ca"}]}
        return smart("authority_information_access", "aia-urls", repository | params)

    def purpose(name):
        return {"id": "extended_key_usage", "critical": True, "value": [name]}

    is_ca = {"id": "basic_constraints", "critical": True, "value": {"ca": True}}
    authority = [is_ca, usage("key_cert_sign", "crl_sign")]
    tsa = [usage("digital_signature"), purpose("time_stamping"), crl("ca"), access()]
    extensions = {
        "root": authority,
        "ca": [*authority, crl("root")],
        "responder": [purpose("ocsp_signing"), {"id": "ocsp_no_check"}],
        "signer": [usage("non_repudiation"), access(**{"ocsp-responder-names": ["ca"]})],
        "old": tsa,
        "new": tsa,
    }
    certificates = {
        name: {
            "issuer": "root" if name in ("root", "ca") else "ca",
            "validity": {
                "valid-from": (start - timedelta(days=1)).isoformat(),
                "valid-to": (start + timedelta(days=days)).isoformat(),
            },
            "extensions": extensions[name],
        }
        for name, days in DAYS.items()
    }
    responder = {"for-issuer": "ca", "responder-cert": "responder", "signing-key": "responder"}
    services = {
        "ocsp": {"ca": responder},
        "crl-repo": {
            name: {"for-issuer": name, "signing-key": name, "simulated-update-schedule": "P7D"}
            for name in ("root", "ca")
        },
        "cert-repo": {"ca": {"for-issuer": "ca"}},
        "time-stamping": {
            name: {"signing-key": name, "signing-cert": name, "certs-to-embed": ["ca"]}
            for name in ("old", "new")
        },
    }
    entities = {name: {"common-name": name} for name in DAYS}
    pki = {"keyset": "keys", "entities": entities, "certs": certificates, "services": services}
    return {
        "keysets": {"keys": {"keys": {name: {"path": f"{name}.key"} for name in DAYS}}},
        "pki-architectures": {"pki": pki},
    }


@contextmanager
def certomancer_pki(folder, clock):
    """Certomancer's services, which go by the clock that they are given."""

    def answer(request):
        animator = Animator(AnimatorArchStore(config.pki_archs), clock.now(), with_web_ui=False)
        response = Client(animator).open(request.path, method=request.command, data=request.body)
        return response.status_code, {"Content-Type": response.content_type}, response.data

    folder.mkdir()
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    for name in DAYS:
        key = Suite().new_key().private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
        (folder / f"{name}.key").write_bytes(key)
    with serving(answer) as server:
        settings = certomancer_settings(clock.now().replace(microsecond=0))
        config = CertomancerConfig(settings, str(folder), external_url_prefix=server.url)
        for name in DAYS:
            certificate = config.get_pki_arch(ArchLabel("pki")).get_cert(CertLabel(name))
            written = x509.load_der_x509_certificate(certificate.dump()).public_bytes(pem)
            (folder / f"{name}.pem").write_bytes(written)
        yield finished(folder, server, f"{server.url}/pki/tsa/")
