import math

import pytest
from support.epi_texts import SIR

import kermack as km


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_files_as_editors_save_them(encoding, tmp_path):
    pasted = SIR.replace("->", "→").replace(" - 0", " − 0").replace(" = ", "\u00a0=\u00a0").replace("\n", "\r\n")
    (tmp_path / "m.epi").write_bytes(pasted.replace('"A', "“A").replace('u"', "u”").encode(encoding))
    assert km.load(tmp_path / "m.epi") == km.parse(SIR)


def test_a_legacy_code_page(tmp_path, recwarn):
    text = SIR.replace("An outbreak", "Grippe à Genève")
    (tmp_path / "m.epi").write_bytes(text.encode("cp1252"))
    assert km.load(tmp_path / "m.epi") == km.parse(text)


def test_loading():
    assert km.load("seir", infected="E, I") == km.load("seir", infected=["E", "I"]) != km.load("seir", infected="I")
    assert km.load("boarding-school").parameters["gamma"] == 1 / 2.2
    assert math.isclose(km.load("boarding-school").until, 14)
    with pytest.raises(km.ModelError, match="Did you mean 'boarding-school'"):
        km.load("boardingschool")
    with pytest.raises(km.ModelError, match=r"km\.parse"):
        km.load(SIR)
