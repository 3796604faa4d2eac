"""A program written against a release keeps working."""

import json

import pytest
import surface
from helpers import ROOT

RELEASES = [
    pytest.param(json.loads(path.read_text()), id=path.stem)
    for path in sorted((ROOT / "tests" / "stored").glob("surface-*.json"))
]
pytestmark = pytest.mark.parametrize("release", RELEASES)
# What a release took as **options, and its docstring named.
NAMED_OPTIONS = {
    "check": {"particles", "replicates", "draws", "seed", "progress"},
    "plot": {"draws", "paths", "seed", "axes"},
}


def assert_still_accepts(name, old, new):
    by_name = {argument: (kind, default) for argument, kind, default in new}
    for position, (argument, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD" and (options := NAMED_OPTIONS.get(name.split(".")[-1])):
            assert options <= set(by_name) or argument in by_name, name
            continue
        assert argument in by_name, f"{name} lost {argument}"
        if kind == "POSITIONAL_OR_KEYWORD":
            assert new[position][:2] == [argument, kind], f"{name} moved {argument}"
        assert default in (surface.REQUIRED, by_name[argument][1]), f"{name}: {argument}'s default"
    for argument in set(by_name) - {argument for argument, *_ in old}:
        kind, default = by_name[argument]
        assert default != surface.REQUIRED or kind.startswith("VAR"), f"{name} needs {argument}"


def assert_keeps(old, new):
    for name, items in old.items():
        assert not set(items) - set(new[name]), name


def test_names_arguments_and_attributes(release):
    now = surface.python_surface()
    assert_keeps(release["attributes"], now["attributes"])
    for name, old in release["calls"].items():
        assert_still_accepts(name, old, now["calls"][name])
    # A tuple that grows can no longer be unpacked.
    assert {name: now["fields"][name] for name in release["fields"]} == release["fields"]


def test_commands_and_flags(release):
    now = surface.flags()
    for command, flags in release["flags"].items():
        assert {flag: now[command].get(flag) for flag in flags} == flags
        assert not [flag for flag, entry in now[command].items() if entry[1] and flag not in flags]


def test_methods_and_their_options(release):
    assert_keeps(release["methods"], surface.method_options())


def test_config_keys(release):
    assert_keeps(release["config"], surface.config_keys())


@pytest.fixture(scope="module")
def json_keys():
    """The commands run once, for all the releases."""
    return {}


@pytest.mark.slow
@pytest.mark.checks_widths
def test_json_keys_and_csv_columns(release, json_keys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    json_keys |= json_keys or surface.json_keys(tmp_path)
    assert_keeps(release["json"], json_keys)
