import gzip
import subprocess
import sys

import pytest

from kermack import DataError, KermackWarning, LimitError
from kermack.tables.encoding import read_text

TEXT = "Tag,Fälle\n1,3\n2,8\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_and_line_endings(save, encoding, ending):
    assert read_text(save(TEXT.replace("\n", ending), encoding)) == TEXT


@pytest.mark.parametrize(
    ("text", "page"),
    [
        (TEXT, "cp1252"),
        (TEXT, "cp850"),
        ("région,décès\nÎle-de-France,3\n", "cp1252"),
        ("région,décès\nIsère,3\n", "mac_roman"),
        ("día,año\nSão Paulo,3\n", "cp1252"),
        ("miasto,n\nBiałystok,3\nElbląg,4\n", "cp1250"),
        ("день,число заболевших\n1,3\n", "cp1251"),
        ("日付,インフルエンザの患者数\n1,3\n", "cp932"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_named(save, text, page):
    with pytest.warns(KermackWarning, match="--encoding"):
        assert read_text(save(text, page)) == text
    assert read_text(save(text, page), encoding=page) == text


def test_a_stray_byte_does_not_spoil_the_rest(save):
    with pytest.warns(KermackWarning, match="mixed"):
        assert read_text(save("Köln,Düren,".encode() + b"J\xfclich")) == "Köln,Düren,Jülich"


def test_what_cannot_be_read(save, tmp_path):
    for path, cause in [(tmp_path / "none.csv", "no such file"), (tmp_path, "folder"), (3, "path"), ("a\0b", "null")]:
        with pytest.raises(DataError, match=cause):
            read_text(path)
    with pytest.raises(DataError, match="not a text file"):
        read_text(save(gzip.compress(TEXT.encode(), mtime=0)))
    with pytest.raises(DataError, match="no text encoding 'hex'"):
        read_text(save(TEXT), encoding="hex")
    with pytest.raises(DataError, match="as ascii"):
        read_text(save(TEXT), encoding="ascii")
    with pytest.raises(LimitError, match="10 bytes"):
        read_text(save(TEXT), limit=10)


def test_reading_text_loads_nothing_heavy():
    code = "import sys, kermack.tables.encoding; print({'numpy', 'pandas', 'charset_normalizer'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
