"""What is typed is used or named, and what is printed survives any encoding."""

import io
import sys

import pytest
from support import command

from quietfield.cli.terminal import say, show_table


def test_a_second_condition_is_refused():
    words = "localize a.fif --window 0ms 9ms --condition left --condition=right --out out"
    outcome = command(*words.split())
    assert outcome.exit_code == 2 and "was given left and right" in outcome.output


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("localize a --window 0s 1s --window 1s 2s --out o", "1s 2s, is used, and not 0s 1s"),
        ("components a --out o --report --no-report", "--no-report, is used, and not --report"),
        ("inspect a --montage b --montage c", "c, is used, and not b"),
        ("localize a --window 0s 1s --bad b --bad c --seed 1 --seed 1 --out o", None),
    ],
)
def test_an_overruled_value_is_named(words, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = command(*words.split()).output
    assert "a does not exist" in output
    assert said in output if said else "Warning" not in output


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_signs_survive_a_stream_that_lacks_them(encoding, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    say("−42 mm, 80–120 ms")
    show_table({"x": ["−7"]})
    text = sys.stdout.buffer.getvalue().decode(encoding)
    assert "-42 mm" in text and "-7" in text and "?" not in text and "\\" not in text
