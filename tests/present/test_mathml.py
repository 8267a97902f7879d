import xml.etree.ElementTree as ET

import pytest

from kermack.formats.epi import read_expression
from kermack.present.mathml import mathml


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c)", "a−(b−c)"),
        ("(a + b) * c", "(a+b)c"),
        ("a * (-b)", "a(−b)"),
        ("-(a + b)", "−(a+b)"),
        ("(a * b) ^ c", "(ab)c"),
        ("2 * 3 * beta0", "2⋅3β0"),
        ("a < b", "a<b"),
    ],
)
def test_mathml_keeps_the_brackets_that_matter(text, shown):
    assert "".join(ET.fromstring(mathml(read_expression(text, "test"))).itertext()) == shown
