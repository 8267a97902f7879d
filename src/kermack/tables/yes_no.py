"""Yes and no, as people spell them."""

import re

import numpy as np

from kermack.tables.cells import MISSING, as_cell, fold, to_number

NO, YES, UNKNOWN = 0, 1, -1

_YES = "yes y true ja oui si sí sì sim tak kyllä evet да 是 はい wahr vrai verdadero vero waar ✓ ✔"
_YES += " da ano igen ya ναι так 예 verdadeiro"
_YES += " + +ve pos positive positiv positif positivo positiva positief 阳性 陽性 detected infected case"
_YES += " reactive seropositive"
_NO = "no n false nein nee nej nei non não nao nie ei hayır нет 否 いいえ falsch faux falso onwaar ✗ ✘"
_NO += " ne nu nem tidak hayir όχι ні 아니요 아니오"
_NO += " -ve neg negative negativ négatif négative negatif negativo negativa negatief 阴性 陰性 undetected uninfected"
_NO += " seronegative"
_WORDS = dict.fromkeys(_YES.split(), YES) | dict.fromkeys(_NO.split(), NO)
_DENIED = re.compile(r"(?:not|non)[ -]?(?:a )?(?:detected|infected|reactive|case)")
_LETTERS = {"t": YES, "j": YES, "s": YES, "f": NO}
_UNKNOWN = (MISSING - {"x", "none"}) | {"unknown", "unk", "u", "not known", "don't know", "dk", "nk", "unsure"}
_UNKNOWN |= {"not tested", "untested", "not done", "nd", "nt", "inconclusive", "indeterminate", "pending", "refused"}
_UNKNOWN |= {"equivocal", "no data", "not available", "lost to follow-up", "lost to follow up", "n/d"}
_UNKNOWN |= {"inconnu", "unbekannt", "desconocido", "desconhecido", "sconosciuto", "onbekend"}


def answer(value: object, *, letters: bool = True) -> int | None:
    """YES, NO or UNKNOWN for a cell, or None if it is none of them. Without ``letters``, F may be female."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    cell = fold(as_cell(value))
    for mark in ".,":
        if (number := to_number(cell, mark)) in (0, 1):
            return int(number)
    word = cell.replace("_", " ").removesuffix(".")
    if _DENIED.fullmatch(word):
        return NO
    return UNKNOWN if {cell, word} & _UNKNOWN else _WORDS.get(word, _LETTERS.get(word) if letters else None)
