"""The lock of a result folder whose parent does not exist yet."""

from contextvars import Context

import pytest

from quietfield.base.errors import InputError
from quietfield.base.lock import writing


def _write(folder):
    with writing(folder) as abandoned:
        return abandoned


def test_second_writer_is_refused_after_the_parent_appears(tmp_path):
    out = tmp_path / "new" / "out"
    with writing(out):
        out.parent.mkdir()
        for _ in range(2):  # a refused run leaves the first one's lock in place
            with pytest.raises(InputError, match="Another run"):
                Context().run(_write, out)
        assert not Context().run(_write, out.with_name("other"))
    assert not _write(out)
    assert list(tmp_path.rglob("*")) == [out.parent]


def test_killed_writer_is_noticed_after_the_parent_appears(tmp_path):
    out = tmp_path / "new" / "out"
    with writing(out):
        (lock_file,) = tmp_path.iterdir()
    lock_file.touch()
    out.parent.mkdir()
    assert [_write(out), _write(out)] == [True, False]
