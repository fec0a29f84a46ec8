"""Asks the judge about one certificate, with no file around it."""

from preservation.archive.trust.policies import default_policy
from preservation.evidence.certificates.chain import check_certificate
from preservation.evidence.certificates.paths import Trust
from preservation.evidence.check import Rules, Use, ValidationContext, ValidationPool
from preservation.evidence.model import read_item
from preservation.x509.certificate import read_certificate


def check_with(sandbox, leaf, trust, data, role="signer", poe=None, *, in_file=False):
    items = list(map(read_item, data))
    pool = ValidationPool(dict.fromkeys(items, 1) if in_file else {}, items)
    context = ValidationContext(
        pool, Rules(trust, default_policy()), sandbox.clock.now(), lambda _: None
    )
    return check_certificate(read_certificate(leaf.der), Use(role, poe), context)


def check_of(sandbox, leaf, *data, poe=None):
    """Under the sandbox's root, with that root's CRL and the certificates in between."""
    provider = sandbox.provider()
    given = [*data, provider.crl(provider.root), *(each.der for each in leaf.chain[1:])]
    return check_with(sandbox, leaf, Trust([read_certificate(provider.root.der)]), given, poe=poe)


def indication(*arguments, **options):
    fault = check_of(*arguments, **options).fault
    return fault and fault.indication
