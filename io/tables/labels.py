"""The rule by which two spellings are one ID or level. The model file's codes follow it too."""

import re
import unicodedata

MISSING = ("", "NA", "NaN", "nan", ".", "null", "NULL")
UNKNOWN_ANIMAL = ("", "0", "NA", "NaN", "nan", ".", "*")
LONGEST_LABEL = 1_000  # bytes

# With the no-break and zero-width spaces, and the byte-order marks of concatenated files.
PADDING = " \t\n\r\v\f\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# A label that matches a pattern is its first group. One without the sign cannot match.
SPELLINGS = (
    ('="', r'^="(.*)"$'),  # how exports keep a spreadsheet from taking text for a number
    (".0", r"^(-?(?:0|[1-9][0-9]*))\.0+$"),
    (",0", r"^(-?(?:0|[1-9][0-9]*)),00?$"),
    ("00:00", r"^([0-9]{4}-[0-9]{2}-[0-9]{2})[ T]00:00(?::00(?:\.0+)?)?(?:Z|[+-][0-9:]+)?$"),
)
SCIENTIFIC = r"^[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+$"  # 2.76E+14, but not 70E4932


def label(text: str) -> str:
    text = unicodedata.normalize("NFC", text.strip(PADDING))
    for _, pattern in SPELLINGS:
        text = re.sub(pattern, r"\1", text)
    return text
