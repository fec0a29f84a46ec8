"""What `init`, `doctor`, `forecast` and `audit` say of evidence records."""

import pytest

from preservation import Archive, UsageError
from tests.helpers.office import DAY, YEAR, cli_in_process
from tests.helpers.records import add_second_provider, next_day, tree_files


def test_init_sets_the_way_and_explains_it(tmp_path, sandbox, provider):
    terms = "init", "--sandbox", "--tsa", provider.tsa_url, "--trust", sandbox.anchors
    told = cli_in_process("--archive", tmp_path / "a", *terms, "--renew-with", "evidence-records")
    assert "PDF viewer alone" in told.stdout and "switch back" in told.stdout
    assert '\nrenew_with = "evidence-records"' in (tmp_path / "a/preservation.toml").read_text()
    with pytest.raises(UsageError, match="renew_with"):
        Archive.create(tmp_path / "b", tsa=[provider.tsa_url], renew_with="paper")
    with pytest.raises(UsageError, match="renew_with"):
        Archive.create(tmp_path / "b", sandbox=True, renew_with="paper")
    assert not (tmp_path / "b/preservation.toml").exists()


def test_doctor_says_who_stamps_the_records(office, provider):
    def diagnosis():
        [found] = (each for each in office.json("doctor") if each["check"] == "evidence records")
        return f"{found['result']}: {found['detail']}"

    alone = "warning: The TSA first stamps them. The settings name no other provider"
    assert diagnosis().startswith(alone)
    office.configure(tsa=[*office.settings["tsa"], {"url": provider.tsa_url, "name": "twin"}])
    assert diagnosis().startswith(alone)
    second = add_second_provider(office)
    assert diagnosis().startswith("ok: The TSA second stamps them.")
    before = second.requests["token"]
    office.protected()
    assert second.requests["token"] - before == len(tree_files(office)) == 1


def bought(office):
    return office.tokens, len(tree_files(office))


@pytest.mark.both_databases
@pytest.mark.parametrize("way", ["timestamps", "records"])
def test_the_forecast_of_each_way_comes_true(office, provider, way):
    office.configure(
        renew_with={"timestamps": "document-timestamps", "records": "evidence-records"}[way],
        tsa=[{"url": provider.tsa_url, "price": 1}],
    )
    add_second_provider(office, price=10)
    office.protected(3)
    first = office.json("forecast")[0]
    assert (first["tokens_by_timestamps"], first["cost_by_timestamps"]) == (5, 23)
    assert (first["tokens_by_records"], first["cost_by_records"]) == (1, 10)
    assert (first["tokens"], first["cost"]) == (first[f"tokens_by_{way}"], first[f"cost_by_{way}"])
    before = bought(office)
    office.wait_until_due()
    office.run()
    next_day(office)
    assert (first["period"], first["renewals"]) == (str(office.now.year), 3)
    spent = [after - earlier for earlier, after in zip(before, bought(office), strict=True)]
    assert spent == [first["document_tokens"], first["record_tokens"]]


def test_documents_left_to_their_records_cost_no_token_of_their_own(office, provider):
    add_second_provider(office)
    [document] = office.protected()
    office.wait(3 * YEAR - 30 * DAY)
    provider.revoke(provider.tsa)
    next_day(office)
    next_day(office)
    periods = office.json("forecast")
    assert {(each["document_tokens"], each["record_tokens"]) for each in periods} == {(0, 1)}
    lines = office.cli("audit", document, "--coverage").stdout.splitlines()
    assert any(each.startswith("second TSA") and "  record  " in each for each in lines)
    assert any(each.startswith("sandbox TSA") and "  file  " in each for each in lines)
