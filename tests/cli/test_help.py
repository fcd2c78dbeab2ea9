import re

import pytest

from ffgc.cli.commands import cli as group

COMMANDS = group.list_commands(None)


def sections(text):
    """The long flags under each heading."""
    found = re.findall(r"^(\S.*):\n((?:  .*\n)+)", text, re.MULTILINE)
    return {heading: re.findall(r"^  (?:-\w, )?(--[\w-]+)", body, re.MULTILINE) for heading, body in found}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_stands_once_under_a_heading_of_its_own_kind(cli, command):
    found = sections(cli(command, "--help").out)
    options = [param.opts[-1] for param in group.get_command(None, command).params]
    assert found.pop("Other options") == ["--help"]
    listed = [flag for flags in found.values() for flag in flags]
    assert sorted(listed) == sorted(flag for flag in options if flag.startswith("--"))


@pytest.mark.parametrize("command", ["run", "compile", "stream", "sweep", "draw"])
def test_a_presets_options_stand_under_its_name(cli, command):
    found = sections(cli(command, "--help").out)
    assert found["For --preset portable"][:3] == ["--gains", "--headroom", "--chip"]
    assert found["For --preset paper"] == ["--kernel"]
    assert found["For --preset tuned and paper"][:3] == ["--neurons", "--rate", "--window"]


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        ("--gains fixed --headroom 8 --window 2", ["--gains", "--headroom"]),
        ("--preset portable --window 2 --kernel folded --tolerance 0.01", ["--window", "--kernel"]),
        ("--preset paper --kernel folded --window 2", []),
        ("--chip loihi", []),
        ("--backend exact --gains fixed", []),
    ],
)
def test_an_option_of_another_preset_gets_a_warning(cli, models, options, ignored):
    done = cli("compile", models / "sensor_fusion.ffg", *options.split())
    assert done.status == 0 and re.findall(r"warning: (\S+) has no effect", done.err) == ignored
