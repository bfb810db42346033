"""Text in the encodings that programs save, also where it is too short to show a language."""

import edfio
import numpy as np
import pytest
from support import warns

from quietfield.read.formats import read_recording
from quietfield.read.tables import read_text

WESTERN = ("Störung", "é", "voilà", "Å", "90°", "µV", "ÄÖÜ", "«a»", "Heschl’s", "€")
OTHERS = ("Łódź", "привет", "日本語")
UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-32")


def tables(names):
    return ["onset,type\n" + f"1.5,{name}\n" * rows for name in names for rows in (1, 2, 400)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", UNICODE)
def test_unicode_is_read_without_a_warning(tmp_path, encoding):
    for text in ("", *tables(("plain", *WESTERN, *OTHERS))):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "a.csv") == text


@pytest.mark.parametrize(
    ("mark", "encoding"), [("\ufeff", "utf-16-be"), ("", "utf-16-be"), ("", "utf-16-le")]
)
def test_utf_16_in_either_byte_order(tmp_path, mark, encoding):
    for text in tables(("plain", "Störung", "Å")):
        (tmp_path / "a.csv").write_bytes((mark + text).encode(encoding))
        assert read_text(tmp_path / "a.csv") == text


def test_windows_1252_is_read_with_a_warning(tmp_path):
    for text in tables(WESTERN):
        (tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
        with warns("table_not_utf8"):
            assert read_text(tmp_path / "a.csv") == text


@pytest.mark.parametrize("kind", [b"EDF+C", b"EDF+D"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_edf_annotations_keep_their_accents(tmp_path, encoding, kind):
    names = [name.encode(encoding) for name in WESTERN]
    placeholders = [chr(ord("a") + index) * len(name) for index, name in enumerate(names)]
    annotations = [edfio.EdfAnnotation(n, None, text) for n, text in enumerate(placeholders)]
    signal = edfio.EdfSignal(np.zeros(100 * len(names)), 100, label="Cz")
    content = edfio.Edf([signal], annotations=annotations).to_bytes().replace(b"EDF+C", kind)
    for placeholder, name in zip(placeholders, names, strict=True):
        content = content.replace(b"\x14%b\x14" % placeholder.encode(), b"\x14%b\x14" % name)
    (tmp_path / "a.edf").write_bytes(content)
    assert tuple(read_recording(tmp_path / "a.edf").annotations.description) == WESTERN
