import json

import pytest

import kermack as km


def test_the_catalogue_lists_titles_and_its_copies_load_anywhere(cli):
    assert [each["name"] for each in json.loads(cli("catalog", "--json").out)["models"]] == km.catalog()
    assert "Influenza in a boarding school" in cli("catalog").out
    assert km.parse(cli("catalog", "boarding-school").out) == km.load("boarding-school")


@pytest.mark.parametrize(("arguments", "message"), [("measels", "Did you mean 'measles'")])
def test_bad_input(refusal, arguments, message):
    assert message in refusal(f"catalog {arguments}")
