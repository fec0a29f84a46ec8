"""The files in deploy/, as far as they can be checked without a host to deploy on."""

import re
import subprocess

from preservation.web.metrics import metrics
from tests.conftest import ROOT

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
