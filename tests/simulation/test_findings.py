"""The shortest steps of lives that have lost a proof. No change to the seeds' choices alters them."""

import pytest

from simulation.lives import Life
from simulation.pki import SIGNERS
from simulation.setup import DAY, HOUR, PROVIDERS, RECORDS, YEAR, Setup
from simulation.steps import (
    Add,
    CaDown,
    EndHash,
    HarmFile,
    LoseDatabase,
    RevokeTsa,
    TsaDown,
    Wait,
    WaitUntilDue,
    WaitYears,
)

FINDINGS = {
    "the earlier stamp of a pair is revoked": (
        Setup(providers=PROVIDERS[::-1], two_providers=True),
        Add("B-T PDF", 2 * YEAR, "first"),
        Wait(DAY),
        RevokeTsa("second", "key_compromise"),
    ),
    "one CRL serves two tokens of a record": (
        Setup(crl_lasts=YEAR),
        Add("B-T XML file", 20 * DAY, "first"),
        WaitYears(YEAR),
        WaitUntilDue(),
        WaitYears(3 * YEAR),
        WaitYears(YEAR),
        WaitYears(3 * YEAR),
        Wait(DAY),
        CaDown("first"),
        WaitYears(9 * YEAR),
    ),
    "late data lies under one provider's token only": (
        Setup(providers=PROVIDERS, first_tsa_life=8 * YEAR, second_tsa_life=11 * YEAR),
        Add("B-B XML file", 2 * YEAR, "first"),
        Wait(HOUR),
        WaitUntilDue(),
        Wait(40 * DAY),
        WaitUntilDue(),
        WaitUntilDue(),
        CaDown("second"),
        WaitYears(13 * YEAR),
    ),
    "a ledger file is away during a rebuild": (
        Setup(),
        *[Add("B-B PDF", 2 * YEAR, "first"), Wait(2 * DAY)] * 3,
        HarmFile("ledger file", 3, is_damaged=False),
        LoseDatabase(),
        Wait(2 * DAY),
    ),
    "late data could no longer be had at the next renewal": (
        Setup(notice=3 * DAY, ocsp_lasts=8 * HOUR, crl_lasts=DAY),
        Add("B-T XML file", 20 * DAY, "first"),
        WaitYears(7 * YEAR),
        CaDown("first"),
        LoseDatabase(),
        WaitYears(4 * YEAR),
        Wait(40 * DAY),
        LoseDatabase(),
    ),
    "a tree is away when no token can be had": (
        Setup(renew_with=RECORDS),
        Add("B-B PDF", 200 * DAY, "first"),
        WaitYears(7 * YEAR),
        TsaDown("first"),
        HarmFile("hash tree", 0, is_damaged=False),
        WaitYears(7 * YEAR),
    ),
    "data for an XML file comes when it can no longer be added": (
        Setup(providers=PROVIDERS, first_tsa_life=4 * YEAR, second_tsa_life=11 * YEAR),
        CaDown("second"),
        Add("B-T XML file", 2 * YEAR, "second"),
        Wait(40 * DAY),
        WaitYears(YEAR),
        WaitYears(7 * YEAR),
    ),
    "an XML file could pass by itself only with a CRL that it would not be given": (
        Setup(renew_with=RECORDS),
        Add("altered PDF", 2 * YEAR, SIGNERS),
        Wait(HOUR),
        WaitUntilDue(),
        CaDown("second"),
        Add("B-T XML file", 2 * YEAR, "second"),
        Wait(40 * DAY),
        WaitUntilDue(),
    ),
    "a revision is away when the hash ends": (
        Setup(),
        Add("B-T XML file", 2 * YEAR, "first"),
        Wait(2 * DAY),
        EndHash(3 * YEAR),
        WaitUntilDue(),
        HarmFile("revision", 0, is_damaged=False),
        WaitYears(3 * YEAR),
    ),
}


@pytest.mark.parametrize("finding", FINDINGS)
def test_it_keeps_all_promises(finding):
    setup, *steps = FINDINGS[finding]
    assert Life(setup, tuple(steps), is_full_length=False).live() is None
