"""Steps that the tests of evidence records share."""

import hashlib
import json

from preservation.archive.trust import policies
from preservation.basics.content import Content
from preservation.formats.evidence_records import hash_tree, syntax
from preservation.formats.evidence_records.completion import completed_token
from preservation.formats.registry import read_file
from preservation.library.operations import open_services
from preservation.pki.tsa.client import time_stamp_query
from preservation.text import day
from preservation.x509 import encoding
from tests.helpers.office import DAY, HOUR, YEAR, assert_whole


def add_second_provider(office, **settings):
    provider = office.sandbox.provider("second")
    entry = {"url": provider.tsa_url, "name": "second", **settings}
    office.configure(tsa=[*office.settings["tsa"], entry])
    return provider


def next_day(office):
    office.wait(DAY + HOUR)
    return office.run()


def tree_files(office):
    return sorted((office.folder / "store/evidence-records").glob("*.tree"))


def proof_of(office, document_id, revision=None):
    """The paths of a revision and of its record."""
    with office.repository() as repository, open_services(repository, online=False) as services:
        proof = services.proofs().best(document_id, revision)
    name = f"proofs/{len(list(office.files.glob('proofs/*')))}.pdf"
    for size, record in proof.earlier.items():
        office.write(f"{name}.{size}.ers", record)
    file = office.write(name, proof.content.read(0, proof.content.size))
    return file, office.write(f"{name}.ers", proof.record)


def report_on_proof(office, document_id, revision=None, **options):
    file, record = proof_of(office, document_id, revision)
    return office.inspect(file, evidence_record=record, **options)


def token_over(provider, name, imprint):
    return provider.token(time_stamp_query(name, imprint, 1))


def foreign_record(provider, data, name="sha256"):
    """As other products write one: several hashes in the first list, and no algorithm named."""
    hashes = [hashlib.new(name, each).digest() for each in (data, b"one", b"two")]
    token = token_over(provider, name, hashlib.new(name, b"".join(sorted(hashes))).digest())
    tree = encoding.tagged(2, encoding.sequence(*map(encoding.octets, hashes)))
    chains = encoding.sequence(encoding.sequence(encoding.sequence(tree, token)))
    algorithms = encoding.sequence(encoding.hash_identifier(name))
    return encoding.sequence(encoding.integer(1), algorithms, chains)


def verdict_without_record(office, document_id):
    """For someone who looks its TSAs up, which `inspect` does not."""
    evidence = read_file(Content.of(office.export(document_id)), []).evidence
    with office.repository() as repository, open_services(repository, online=True) as services:
        return services.validator.validate(evidence).judgement.verdict


def end_hash(office, name, at):
    document = json.loads(policies.shipped("default"))
    policy = document["SecuritySuitabilityPolicy"]
    policy |= {"PolicyName": {"Name": f"Ends {name}"}, "PolicyIssueDate": day(office.now)}
    for entry in policy["Algorithm"]:
        if entry["AlgorithmIdentifier"]["Name"] == name:
            entry["Evaluation"] = [{"Validity": {"End": day(at)}}]
    file = office.write(f"policies/{name}.json", json.dumps(document).encode())
    office.cli("policy", "load", file)
    return file


def rehashed_record(provider, data, count, items=()):
    """So many chains of one token each. `items` go into every token."""
    chains, leaf = [], hashlib.sha512(data).digest()
    for _ in range(count):
        token = completed_token(token_over(provider, "sha512", leaf), items)
        chains.append([syntax.ArchiveTimestamp((), token)])
        leaf = hash_tree.renewed_leaf("sha512", hashlib.sha512(data).digest(), chains)
    return syntax.encode(chains)


def renewed_once(office, count=2):
    """Only the second tree still holds these documents."""
    documents = office.protected(count)
    office.wait_until_due()
    assert office.run().ok
    office.wait(YEAR + 30 * DAY)
    assert office.run().ok and len(tree_files(office)) == 2
    return documents


def assert_proved(office):
    assert {report_on_proof(office, each.id).verdict for each in office.documents()} == {"passed"}
    assert_whole(office)
