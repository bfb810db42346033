"""Every warning has a code, values and words, and keeps them when it is stored."""

import ast
import inspect
import json
import pickle
import warnings

import numpy as np
import pytest
from support import ROOT, WINDOW, evoked, locate, warned

import quietfield as qf
from quietfield.base.errors import speaking
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.warning import collect_diagnostics, warn, warn_again
from quietfield.report.diagnostics.catalogue import WORDINGS

EXAMPLES = {
    int: 3, float: 2.5, float | None: None, bool: True, str: "eeg", list[int]: [1, 2],
    list[str]: ["Cz", "Pz"], list[float]: [1.0, 2.0], list[list[float]]: [[1.0, 2.0], [3.0, 4.0]],
    dict[str, list[float]]: {"gamma": [30.0, 40.0]},
}  # fmt: skip


def calls_of_warn():
    """The place, the code and the names of the values. A call may choose between two codes."""
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn":
                (code,) = node.args
                for each in (code.body, code.orelse) if isinstance(code, ast.IfExp) else (code,):
                    names = {keyword.arg for keyword in node.keywords}
                    yield f"{path.name}:{node.lineno}", ast.literal_eval(each), names


def test_every_code_has_wording_for_its_values_and_every_wording_is_used():
    calls = list(calls_of_warn())
    assert {code for _, code, _ in calls} == set(WORDINGS)
    takes = {code: set(inspect.signature(words).parameters) for code, words in WORDINGS.items()}
    assert [place for place, code, names in calls if names != takes[code]] == []


@pytest.mark.parametrize("front_end", ["python", "command", "study"])
def test_each_code_has_words_of_its_own_in_each_front_end(front_end):
    with collect_diagnostics() as diagnostics, speaking(front_end):
        for code, words in WORDINGS.items():
            wanted = inspect.signature(words).parameters.values()
            warn(code, **{each.name: EXAMPLES[each.annotation] for each in wanted})
    assert [each.code for each in diagnostics.values()] == list(WORDINGS)
    flags = {each.code for text, each in diagnostics.items() if "--" in text}
    assert (flags > {"noise_guessed"}) == (front_end == "command")
    assert [text for text in diagnostics if "{" in text] == []


def test_values_are_plain_json():
    with collect_diagnostics() as diagnostics:
        warn("sphere_guessed", center_mm=np.arange(3.0), radius_mm=np.float32("inf"))
    ((text, found),) = diagnostics.items()
    assert json.dumps(found.values) == '{"center_mm": [0.0, 1.0, 2.0], "radius_mm": null}'
    assert "radius inf mm" in text


@pytest.fixture
def flat():
    data = evoked()
    data.data[3] = 0
    return data


def test_a_warning_has_its_code_and_points_at_the_callers_line(flat):
    with warnings.catch_warnings(record=True, action="always") as said:
        line = inspect.currentframe().f_lineno + 1
        result = qf.localize(flat, WINDOW, "music", spacing=0.02)
    own = [each for each in said if issubclass(each.category, qf.QuietfieldWarning)]
    assert {(each.filename, each.lineno) for each in own} == {(__file__, line)}
    sent = [pickle.loads(pickle.dumps(each.message)) for each in own]
    assert [str(each) for each in sent] == result.warnings
    assert [Diagnostic(each.code, each.values) for each in sent] == result.diagnostics


def test_a_result_stores_its_diagnostics(flat, tmp_path):
    result = locate(flat)
    result.save(tmp_path, report=False)
    values = {"channels": [flat.ch_names[3]], "what": "the data"}
    stored = json.loads((tmp_path / "result.json").read_text())["diagnostics"]
    assert {"code": "channels_flat", "values": values} in stored
    again = qf.read_result(tmp_path)
    assert (again.diagnostics, again.warnings) == (result.diagnostics, result.warnings)
    assert "diagnostics" not in again.run


def test_a_stored_noise_model_passes_its_doubts_on(flat, tmp_path):
    qf.fit_noise(flat).save(tmp_path / "noise.npz")
    result = locate(evoked(), noise=qf.read_noise(tmp_path / "noise.npz"))
    assert warned(result, "channels_flat", channels=[flat.ch_names[3]], what="the noise")


def test_a_stored_warning_is_worded_anew_unless_it_is_unknown():
    unknown = [Diagnostic("of_a_later_release"), Diagnostic("noise_guessed", {"later": 1})]
    with collect_diagnostics() as diagnostics, speaking("command"):
        for number, each in enumerate([*unknown, Diagnostic("noise_guessed")]):
            warn_again(each, f"Stored {number}.")
    *kept, fresh = diagnostics
    assert kept == ["Stored 0.", "Stored 1."] and "--noise-window" in fresh
