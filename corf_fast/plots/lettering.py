"""Draw a user's own words, such as a scene's name, in whatever script they are."""

import warnings
from contextlib import suppress
from typing import Any

from matplotlib import font_manager, rcParams


def lettered(text: str) -> tuple[str, dict[str, Any]]:
    """The text, with "?" for what no installed font has, and the properties to draw it with."""
    families = list(rcParams["font.family"])
    missing = _lacking(font_manager.findfont(font_manager.FontProperties()), {*text} - {"\n"})
    for font in font_manager.fontManager.ttflist:
        # Last Resort has every character, as a box.
        if missing and "Last Resort" not in font.name and (rest := _lacking(font.fname, missing)) != missing:
            families.append(font.name)
            missing = rest
    if missing:
        warnings.warn(
            f"no installed font has all of {text!r}, so the picture has ? in their place", stacklevel=3
        )
    return text.translate(dict.fromkeys(map(ord, missing), "?")), {"family": families, "parse_math": False}


def _lacking(font: str, characters: set[str]) -> set[str]:
    with suppress(OSError, RuntimeError):  # matplotlib's list can outlive a font.
        known = font_manager.get_font(font).get_charmap()
        return {character for character in characters if ord(character) not in known}
    return characters
