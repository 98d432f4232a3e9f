"""Keeps the manual in step with the settings."""

import re
import shlex
from pathlib import Path

import pytest

from distheat.core import limits
from distheat.settings.keys import setting_keys
from distheat.settings.loading import load_settings, preset_names
from distheat.settings.schema import Settings
from distheat.settings.yaml_text import parse_yaml

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs" / "settings.md").read_text(encoding="utf-8")
EXAMPLES = {
    f"{page.name}-{number}": text
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    for number, text in enumerate(re.findall(r"```ya?ml\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
}


def rows(heading):
    """The first two columns of the tables under a heading."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return dict(re.findall(r"^\| `([^`]+)` \| `?([^`|]*)", section, re.MULTILINE))


def test_every_setting_is_listed_with_its_default():
    listed = rows("All settings")
    assert sorted(listed) == sorted(setting_keys())
    assert load_settings(None, [f"{key}={default}" for key, default in listed.items()]).changed() == {}


def test_every_limit_is_listed_with_its_value():
    listed = {}
    for name, text in rows("Limits").items():
        number, _, unit = text.strip().replace(",", "").partition(" ")
        listed[name] = int(number) * {"": 1, "MiB": 2**20, "GiB": 2**30}[unit]
    assert listed == {name: value for name, value in vars(limits).items() if name.isupper()}


def test_every_preset_is_listed():
    assert list(rows("Presets")) == preset_names()


@pytest.mark.parametrize("override", rows("Overrides"))
def test_each_example_of_an_override_changes_the_paper_preset(override):
    assert load_settings("paper", shlex.split(override)) != load_settings("paper")


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_of_settings_loads(name, tmp_path):
    keys = {key.partition(".")[0] for key in parse_yaml(EXAMPLES[name], name)}
    if not keys & set(Settings.model_fields):
        pytest.skip("YAML for another tool")
    (tmp_path / "example.yaml").write_text(EXAMPLES[name], encoding="utf-8")
    assert isinstance(load_settings(str(tmp_path / "example.yaml")), Settings)
