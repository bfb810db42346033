"""Each option is declared once."""

import inspect
import re
import typing
from dataclasses import MISSING, fields

import pytest
from support import command

import quietfield as qf
from quietfield.methods.registry import METHODS
from quietfield.noise.select import NAMES
from quietfield.prepare.options import FLAGS, Options


def test_the_help_shows_no_python_types():
    assert not re.search(r"<(bool|str|int|float)>", command("localize", "--help").output)


def test_localize_has_a_keyword_for_each_declared_option():
    given = {p.name: p.default for p in inspect.signature(qf.localize).parameters.values()}
    del given["data"], given["method"]
    empty = inspect.Parameter.empty
    assert given == {f.name: empty if f.default is MISSING else f.default for f in fields(Options)}


def test_the_help_names_every_method_and_noise_model():
    for key, names in (("method", METHODS), ("noise_model", NAMES)):
        assert set(names) <= set(re.findall(r"[\w-]+", FLAGS[key].help))


@pytest.mark.parametrize("function", [qf.localize, qf.fit_noise, qf.simulate.add_sources])
def test_public_arguments_have_real_types(function):
    assert typing.Any not in typing.get_type_hints(function).values()
