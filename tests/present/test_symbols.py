import kermack as km
from kermack.present.symbols import colours


def test_compartments_take_their_colours_from_their_roles():
    plain, longer = colours(km.load("sir")), colours(km.load("mseir"))
    assert [longer[name] for name in "SIR"] == [plain[name] for name in "SIR"]
    assert len({longer[name] for name in "MSEIR"}) == 5
