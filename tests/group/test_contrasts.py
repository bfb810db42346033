"""Contrasts as people write them."""

import pytest

import quietfield as qf
from quietfield.group.contrasts import Contrasts


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"a": 1, "b": -1}, {"a": 1, "b": -1}),
        ([1, -1], {"0": 1, "1": -1}),
        ("a-b", {"a": 1, "b": -1}),
        ("a=1, b=-1", {"a": 1, "b": -1}),
        ("x: a:1,b:-1/2,c:-.5", {"a": 1, "b": -0.5, "c": -0.5}),
        ("target − non-target", {"target": 1, "non-target": -1}),
        ("left ear - tone/11", {"left ear": 1, "tone/11": -1}),
        ("x = (a - b) - (c - d)", {"a": 1, "b": -1, "c": -1, "d": 1}),
        ("(a+b)/2-c", {"a": 0.5, "b": 0.5, "c": -1}),
        ("-2*c + 1/2 × (a + b)", {"c": -2, "a": 0.5, "b": 0.5}),
        ('"go - fast" - 12', {"go - fast": 1, "12": -1}),
    ],
)
def test_every_spelling_gives_its_weights(given, expected):
    found = Contrasts.of(given)
    assert dict(zip(found.conditions, found.weights[0], strict=True)) == expected


def test_several_share_their_conditions():
    found = Contrasts.of({"x": {"a": 1, "b": -1}, "y": "c - a"})
    assert found.names == ("x", "y") and found.weights == ((1, -1, 0), (-1, 0, 1))
    assert Contrasts.of(["a - b", "y = c - a"]).names == ("a minus b", "y")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "empty"),
        ("a - a", "weights are zero"),
        ("(a - b", "not closed"),
        ("a -", "name is missing"),
        ("a * b", "not a number"),
        ({"a": 1, "b": "-1"}, "weight of 'b'"),
        ({"a": 1, "b": float("nan")}, "weight of 'b'"),
        (["a - b", "b - a"], "same comparison"),
        ("(" * 900 + "a", "too many brackets"),
    ],
)
def test_a_wrong_contrast_is_refused_with_its_cause(given, cause):
    with pytest.raises(qf.InputError, match=cause):
        Contrasts.of(given)
