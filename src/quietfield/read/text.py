"""Text whose encoding is not stated."""

import math

from charset_normalizer import from_bytes

# In order of preference. UTF-16 and UTF-32 match only a text that starts with a byte-order mark.
_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1"]


def decode(content: bytes) -> tuple[str, str]:
    """The text, and the name of its encoding.

    A table has too few words for charset-normalizer's own ranking, which would refuse some valid
    UTF-8 and read some as Windows-1252.
    """
    matches = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    match = min(matches, key=lambda each: _ENCODINGS.index(each.encoding))
    return str(match), match.encoding
