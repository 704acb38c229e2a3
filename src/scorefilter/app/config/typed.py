"""Names on the command line, which Hydra's grammar would otherwise read as numbers or as syntax."""

import re
from collections.abc import Collection

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import OverrideParseException

# A whole value, or one in a list, a sweep or a dictionary.
WORD = re.compile(r"(?<![^\[,:])[\w.+-]+(?![^\],}])")


def as_typed(override: str, keys: Collection[str]) -> str:
    """Return an override of one of these keys with quotes round words such as 2024_01_31."""
    key, _, text = override.partition("=")
    # A lone number to withhold is a share, and no station.
    share = key == "withhold" and "[" not in text
    if key.lstrip("+") not in keys or share or re.search("['\"($]", text):
        return override
    return f"{key}={WORD.sub(_kept, text)}"


def as_path(override: str, keys: Collection[str]) -> str:
    """Return an override of one of these keys with its whole value quoted, unless it is a list."""
    key, _, text = override.partition("=")
    if key.lstrip("+") not in keys or re.fullmatch(r"null|\[.*\]|'.*'|\".*\"|.*\\[ ,=].*|", text):
        return override
    return f"{key}={QuotedString(text, Quote.single).with_quotes()}"


def _kept(found: re.Match[str]) -> str:
    """Quote a word only if it would change, so that the labels of a sweep stay plain."""
    word = found[0]
    try:
        value = OverridesParser.create().parse_override(f"key={word}").value()
    except OverrideParseException:
        return f"'{word}'"
    return word if value is None or str(value) == word else f"'{word}'"
