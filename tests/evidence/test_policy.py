import json
from datetime import UTC, datetime

import pytest

from preservation.archive.trust.policies import as_policy, default_policy, shipped
from preservation.sandbox.certificates import Suite
from preservation.x509.algorithms import Algorithm
from tests.helpers.office import DAY, YEAR
from tests.helpers.todo import todo

pytestmark = pytest.mark.both_databases

USES = [
    Algorithm("sha1"),
    Algorithm("sha224"),
    Algorithm("sha384"),
    Algorithm("sha256", "rsa", 1024),
    Algorithm("sha256", "rsa", 4096),
    Algorithm("sha512", "rsa-pss", 2048),
    Algorithm("sha512", "rsa-pss", 3072),
    Algorithm("sha256", "dsa", 2048),
    Algorithm("sha384", "ecdsa", 384, "secp384r1"),
]
ENDS = [2012, 2029, None, 2019, 2035, 2029, None, 2029, None]
OLD_ENDS = [2012, 2029, None, 2019, 2029, 2029, None, 2029, None]
OLD = "ts-119-312-v1.5.1"


def years(policy):
    # One file ends its algorithms in the last second of 2028, in Paris.
    return [(limit := policy.limit(use)) and (limit.at + YEAR / 300).year for use in USES]


def ending(office, **ends):
    """The default policy, with these algorithms ending on these dates."""
    document = json.loads(shipped("default"))
    policy = document["SecuritySuitabilityPolicy"]
    policy["PolicyIssueDate"] = office.now.isoformat()
    for entry in policy["Algorithm"]:
        if end := ends.get(entry["AlgorithmIdentifier"]["Name"].replace("-", "").lower()):
            entry["Evaluation"] = [{"Validity": {"End": end.isoformat()}}]
    return office.write("policy.json", json.dumps(document).encode())


def test_the_default_dates():
    assert years(default_policy()) == ENDS
    rsa = (default_policy().limit(Algorithm("sha256", "rsa", bits)) for bits in (2999, 3000))
    assert [str(each.at.date()) for each in rsa] == ["2029-01-01", "2035-01-01"]


def test_what_a_policy_leaves_out_does_not_follow_the_default():
    document = json.loads(shipped(OLD))
    policy = document["SecuritySuitabilityPolicy"]
    policy["PolicyIssueDate"] = "2032-01-01"
    policy["Algorithm"] = [each for each in policy["Algorithm"] if "rsaEncryption" not in str(each)]
    limit = as_policy(json.dumps(document).encode()).limit(Algorithm("sha256", "rsa", 4096))
    assert str(limit.at.date()) == "2029-01-01"


def test_an_archive_keeps_its_policy_until_it_loads_the_newer_one(office, provider):
    office.cli("policy", "load", OLD)
    provider.roll_over(suite=Suite("rsa3072"))
    [document] = office.protected()
    assert str(office.info(document).protected_until.date()) == "2029-01-01"
    advice = "preservation policy load default"
    assert advice in office.cli("policy", "show").stderr
    assert advice in office.cli("run", "--once").stderr
    assert advice in doctor(office, "policy")["detail"]
    assert advice in " ".join(office.cli("status").stdout.split())
    assert advice in office.json("status", "--check")[0]["policy_warning"]

    assert "1 document affected" in office.cli("policy", "load", "default").stdout
    assert office.run().renewed == 0
    assert office.info(document).protected_until == provider.tsa.not_after
    assert doctor(office, "policy")["result"] == "ok"


def doctor(office, check):
    return next(each for each in office.json("doctor") if each["check"] == check)


@pytest.mark.sqlite_only
def test_doctor_warns_three_years_before_a_tsas_algorithm_ends(office, provider):
    provider.suite = Suite("rsa3072")
    provider.roll_over(suite=Suite())  # only the CAs above it sign with RSA
    provider.behaviour.rotates = False
    office.wait(datetime(2031, 12, 20, tzinfo=UTC) - office.now)
    assert doctor(office, "TSA first")["result"] == "ok"
    office.wait(20 * DAY)
    found = doctor(office, "TSA first")
    assert found["result"] == "warning"
    assert "RSA PKCS#1 v1.5 padding ends on 2035-01-01" in found["detail"]
    assert "ask for RSA-PSS, ECDSA or ML-DSA" in found["detail"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "key", "cause", "wanted"),
    [
        ("default", "sha256/rsa/4096/", "RSA PKCS#1 v1.5 padding", "RSA-PSS, ECDSA or ML-DSA"),
        ("default", "sha256/rsa/2048/", "RSA-2048", "RSA-PSS-3072, ECDSA-384 or ML-DSA-65"),
        ("default", "sha224/rsa/4096/", "SHA-224", "a stronger hash"),
        ("post-quantum-2035", "sha256/rsa/4096/", "RSA-4096", "ML-DSA-65"),
    ],
)
def test_what_ends_is_named_with_what_outlasts_it(name, key, cause, wanted):
    policy = as_policy(shipped(name))
    limit = policy.limit(Algorithm.from_key(key))
    assert (limit.cause, policy.replacement(limit)) == (f"{cause} ends", wanted)


def test_no_one_is_told_to_wait_for_a_certificate_when_the_padding_ends(office, provider):
    office.wait(datetime(2032, 1, 1, tzinfo=UTC) - office.now)
    provider.behaviour.rotates = False
    provider.roll_over(suite=Suite("rsa3072"))
    [document] = office.protected()
    office.wait_until_due()
    office.run()
    item = todo(office)["no_tsa_extends"]
    for words in (item["remedy"], office.info(document).reason):
        assert "RSA PKCS#1 v1.5 padding ends" in words and "RSA-PSS, ECDSA or ML-DSA" in words
        assert "certificate" not in words


@pytest.mark.parametrize(
    "name", ["19312MachineReadable.json", "dss-crypto-suite.json", "dss-crypto-suite.xml"]
)
def test_the_published_policies_load_and_agree(office, corpus, name):
    path = corpus / "algorithm-policies" / name
    assert years(as_policy(path.read_bytes())) == OLD_ENDS
    assert "as version 2" in office.cli("policy", "load", path).stdout


def test_an_algorithm_that_a_policy_leaves_out_ends_with_its_issue():
    document = json.loads(shipped("default"))
    del document["SecuritySuitabilityPolicy"]["Algorithm"][5]
    assert (
        str(as_policy(json.dumps(document).encode()).limit(Algorithm("sha256")).at.date())
        == "2026-06-01"
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda text: "<html>", "neither JSON nor XML"),
        (lambda text: "[]", "evaluates no algorithm"),
        (lambda text: text.replace("2012-08-01", "01/08/2012"), "SHA-1 is wrong"),
        (lambda text: text.replace('"End"', '"Ende"'), "needs a Validity"),
        (lambda text: text.replace("moduluslength", "modulus"), "a Parameter is"),
        (lambda text: text.replace('"Min": 786', '"Min": Infinity'), "rsaEncryption is wrong"),
    ],
)
def test_a_wrong_policy_is_refused(office, spoil, words):
    path = office.write("policy.json", spoil(shipped("default").decode()).encode())
    assert words in office.cli("policy", "load", path, expect=2).stderr
    assert office.json("policy", "show")[0]["version"] == 1


def test_loading_plans_the_affected_documents_again_and_keeps_versions(office, provider):
    [old] = office.protected()
    provider.suite = Suite("secp384r1", "sha384")
    provider.roll_over()
    [new] = office.protected()
    end = office.now.replace(microsecond=0) + 3 * YEAR
    assert "1 document affected" in office.cli("policy", "load", ending(office, sha256=end)).stdout
    assert (office.info(old).protected_until, office.info(old).limited_by) == (end, "SHA-256 ends")
    assert office.info(new).protected_until == provider.tsa.not_after
    assert office.run().renewed == 0 and office.info(old).protected_until == end
    assert [each["version"] for each in office.json("policy", "show")[0]["versions"]] == [1, 2]
    assert office.json("policy", "show", "--version", "1")[0]["name"].startswith("Default")


def test_documents_move_to_a_stronger_hash_before_theirs_ends(office):
    [document] = office.protected()
    office.cli("policy", "load", ending(office, sha512=office.now + 3 * YEAR))
    office.wait_until_due()
    assert office.run().renewed == 1
    office.wait(2 * YEAR)
    assert [each.token_hash for each in office.detail(document).revisions] == [
        None,
        "sha512",
        "sha3_512",
    ]
    assert office.json("inspect", office.export(document))[0]["verdict"] == "passed"
    assert office.json("inspect", office.export(document, 1))[0]["verdict"] == "indeterminate"


def test_an_end_in_the_past_takes_protection_away_at_once(office, provider):
    [document] = office.protected()
    provider.suite = Suite("secp384r1", "sha384")
    provider.roll_over()
    office.wait_until_due()
    office.run()
    office.cli("policy", "load", ending(office, sha256=office.now - YEAR))
    assert (office.info(document).state, office.info(document).verdict) == (
        "pending",
        "indeterminate",
    )
    office.run()
    assert office.info(document).state == "unproven"


def test_an_old_policy_is_warned_of(office):
    assert office.json("policy", "show")[0]["warning"] is None
    office.wait(3 * YEAR)
    assert "dates from 2026-06-01; load" in office.cli("policy", "show").stderr
    assert "dates from 2026-06-01; load" in office.cli("run", "--once").stderr
