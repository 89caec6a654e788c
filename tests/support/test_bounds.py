"""Small inputs that ask for vast work are refused within a cap on memory and time."""

import tomllib

import pytest
from helpers import FIXTURES
from rehearsing import cap, failure

from benchmarks.forking import Command
from dissd.support.toml import parse_toml

KEYS = {
    "bare": ".".join("a" * 30_000),
    "quoted": " . ".join(['"a"', "'b'"] * 15_000),
}


def refusal(tmp_path, *arguments):
    command = Command(tmp_path / "log", *arguments, prepare=cap)
    try:
        return failure(command, 2)
    finally:
        command.kill()


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{ {} = 1 }}"])
def test_a_key_of_many_parts(tmp_path, key, line):
    (path := tmp_path / "sent.toml").write_text(f"format = 1\n{line.format(KEYS[key])}\n")
    invite = ("invite", tmp_path / "study", "--host", "localhost")
    for arguments in (
        (*invite, path),
        (*invite, FIXTURES / "setup-1" / "west.enrolment.toml", "--codebook", path),
        ("accept", FIXTURES / "setup-1" / "site.toml", path),
    ):
        assert "dotted parts" in refusal(tmp_path, *arguments)


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_in_texts_and_comments_are_no_keys(quote):
    text = f"a.b = {quote}{KEYS['bare']}{quote} # it's {KEYS['bare']}\nc = [{'1.5, ' * 99}]\n"
    assert parse_toml(text) == tomllib.loads(text)
    with pytest.raises(ValueError, match="dotted parts"):
        parse_toml(f"{text}{KEYS['bare'][:199]} = 1")


def test_steps_without_end(tmp_path):
    table = FIXTURES / "deployment-1" / "all.csv"
    fit = ("fit", table, "--site-column", "site", "--outcome", "y", "--method", "paper")
    assert "--steps must be" in refusal(tmp_path, *fit, "--steps", 100_000_000)
