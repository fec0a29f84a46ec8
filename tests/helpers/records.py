"""Steps that the tests of evidence records share."""

import json

from preservation.archive.trust import policies
from preservation.operations import open_services
from preservation.text import day
from tests.helpers.office import DAY, HOUR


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
