import re
from datetime import timedelta

import pytest

from preservation import Archive, UsageError
from preservation.archive.settings import Settings, SourceSettings, TsaSettings
from preservation.archive.settings_file import load_settings

pytestmark = pytest.mark.quick

CLEAN = 'renew_before = "90d"\ntrust = ["wurzeln/büro"]\n[[tsa]]\nurl = "http://127.0.0.1:1/"\n'


def load(tmp_path, source, **environment):
    (tmp_path / "preservation.toml").write_bytes(
        source if isinstance(source, bytes) else source.encode()
    )
    return load_settings(tmp_path, environment)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-16-le"),
        CLEAN.replace("renew_before", "Renew-Before").replace("90d", " 90 Days"),
        CLEAN.replace('["wurzeln/büro"]', '"wurzeln/büro"').replace("[[tsa]]", "[TSA]"),
    ],
)
def test_a_file_as_people_save_it_means_the_same(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, CLEAN)


def test_the_environment_overrides_the_file(tmp_path):
    settings = load(
        tmp_path,
        CLEAN,
        PRESERVATION_RENEW_BEFORE="2y",
        PRESERVATION_ALLOW_HOSTS="a.example,b.example",
        PRESERVATION_TSA_2_URL="http://127.0.0.1:1/other",
    )
    assert settings.renew_before == timedelta(days=730)
    assert settings.allow_hosts == ["a.example", "b.example"]
    assert [tsa.label for tsa in settings.tsa] == ["127.0.0.1:1", "127.0.0.1:1 #2"]
    assert settings.trust == [tmp_path / "wurzeln/büro"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (CLEAN.encode("cp1252"), "save it as UTF-8"),
        ("renew_befor = '1y'", "is it `renew_before`?"),
        ("renew_before = '6m'", '"m" is minutes'),
        ("cluster = true", "need PostgreSQL"),
        ("inbox_settles_in = '0s'", "longer than zero"),
        ("renew_before = '2000y'", "at most 1000 years"),
        ("renew_before = 365", "with its unit"),
        ("renew_before = '6 months'", "with its unit"),
        (CLEAN + "schedule = '1h'", "must stand above the first [[tsa]]"),
        ('trust = ["C:\\Users\\roots"]', "single quotes"),
        ("allow_hosts = ['http://ca.example']", "no port or URL"),
        ("[[tsa]]\nurl = 'ftp://clerk:hunter2@tsa.example'", "starts with http"),
    ],
)
def test_a_mistake_is_named(tmp_path, source, words):
    with pytest.raises(UsageError, match=re.escape(words)) as caught:
        load(tmp_path, source)
    assert "hunter2" not in str(caught.value)


def test_every_setting_is_in_the_written_file_and_its_examples_are_valid(tmp_path):
    Archive.create(tmp_path, sandbox=True).close()
    written = (tmp_path / "preservation.toml").read_text()
    for name in [*Settings.model_fields, *TsaSettings.model_fields, *SourceSettings.model_fields]:
        assert re.search(rf"\b{name}\b", written), name
    examples = load(tmp_path, re.sub(r"^# (?=\w+ = |\[)", "", written, flags=re.MULTILINE))
    assert examples.tsa[-1].budget and len(examples.source) == 2


def test_a_misspelt_variable_is_named(tmp_path):
    with pytest.raises(UsageError, match="is it PRESERVATION_ALERTS"):
        load(tmp_path, CLEAN, PRESERVATION_ALERT="json://127.0.0.1")
