"""How numbers and missing cells are spelt. The patterns suit both `re` and Polars."""

import re

MISSING_TEXT = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?")
# In a column of words, these could be categories.
_MISSING_WORDS = ("none", "nil", "missing", "n.a.", "#na", "#nv", "-nan")
MISSING = (*MISSING_TEXT, *_MISSING_WORDS, ".", "..", "-", "--", "---", "–", "—")

SYMBOLS = r"^[$€£¥]\s?|\s?[%$€£¥]$"
UNIT = r"[0-9.]\s?([^\W0-9_][^\s0-9.,]*|°[CF]?)$"  # as in 39.1 mm, 12 m/s or 20°C
# Not all of NFKC, which would make 102 of 10².
LOOKALIKES = dict(
    zip("０１２３４５６７８９．，＋－−–’\xa0\u202f\u2009", "0123456789.,+---'   ", strict=True)
)
OTHER_MARK = {".": ",", ",": "."}
TWO_WAYS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # the mark may be a decimal one, or for thousands


def number_pattern(decimal: str) -> str:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[decimal]}' ][0-9]{{3}})+"
    return rf"^[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


_NUMBER = re.compile("|".join(map(number_pattern, OTHER_MARK)))
_PLAINER = str.maketrans(LOOKALIKES)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.match(re.sub(SYMBOLS, "", cell.strip().translate(_PLAINER))))


def is_word(cell: str) -> bool:
    return cell.strip().lower() not in MISSING and not is_number(cell)
