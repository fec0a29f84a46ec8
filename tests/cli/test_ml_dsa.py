"""The manual's steps for the end of RSA and elliptic curves, in a practice archive."""

from datetime import UTC, datetime

import pytest

from tests.helpers.office import cli_in_process, json_lines

SPRING_BEFORE_THE_END = datetime(2034, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize("renew_with", ["document-timestamps", "evidence-records"])
def test_a_practice_archive_crosses_2035(tmp_path, monkeypatch, renew_with):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PRESERVATION_RENEW_WITH", renew_with)

    def run_after(days, *options):
        cli_in_process("sandbox", "advance", f"{days}d", *options)
        cli_in_process("run", "--once")

    def states(*filters):
        return [
            each["state"] for each in json_lines(cli_in_process("list", "--json", *filters).stdout)
        ]

    cli_in_process("init", "--sandbox")
    cli_in_process("add", "archive/sandbox/samples")
    cli_in_process("policy", "load", "post-quantum-2035")
    for _ in range(3):
        run_after(1)
    days = (SPRING_BEFORE_THE_END - datetime.now(UTC)).days
    for left in range(days, 0, -360):
        run_after(min(left, 360))
    assert states("--runs-out-before", "2035-01-02") == ["due"] * 5

    run_after(1, "--ml-dsa")
    assert states("--runs-out-before", "2035-01-02") == []
    run_after(365)
    assert states("--algorithm", "ml-dsa") == ["protected"] * 5
