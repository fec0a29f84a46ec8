"""The files in deploy/, as far as they can be checked without a host to deploy on."""

import os
import re
import subprocess

from preservation.sandbox.samples import signed_pdf
from preservation.web.metrics import metrics
from tests.conftest import ROOT
from tests.helpers.office import PROGRAM

DEPLOY = ROOT / "deploy"


def promtool(*arguments, **options):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_prometheus_rules_fire_when_they_should(need):
    need("promtool")
    promtool("test", "rules", DEPLOY / "prometheus-rules.test.yml")


def test_the_rules_use_metrics_that_are_served(office, need):
    need("promtool")
    with office.repository() as repository:
        served = metrics(repository).decode()
    promtool("check", "metrics", input=served)
    used = set(re.findall(r"preservation_\w+", (DEPLOY / "prometheus-rules.yml").read_text()))
    assert used and used <= set(re.findall(r"^# TYPE (\w+)", served, re.MULTILINE))


def test_a_command_in_a_folder_that_it_may_not_enter_says_so(office, tmp_path):
    """As after `sudo -u preservation` in root's home."""
    for name in "abcd":
        office.write(f"{name}.pdf", signed_pdf(office.sandbox, "B-T", name))
    (closed := tmp_path / "closed").mkdir()
    unprivileged = ["setpriv", "--bounding-set=-all"] if os.geteuid() == 0 else []
    add = [*unprivileged, PROGRAM, "--archive", office.folder, "add", office.files]
    command = ["sh", "-c", 'chmod 0 . && exec "$@"', "sh", *add]
    result = subprocess.run(command, cwd=closed, capture_output=True, text=True)
    closed.chmod(0o700)
    assert result.returncode == 2 and "`cd /`" in result.stderr, result.stderr
    assert "Traceback" not in result.stderr
