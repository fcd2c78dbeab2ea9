"""Finding a font for each character of a user's names, and saying when there is none."""

import contextlib
import functools
import unicodedata
import warnings

from ffgc.errors import FFGWarning
from ffgc.surroundings import import_matplotlib

FONT = "DejaVu Sans"  # It comes with Matplotlib.
_IN_FONT = set("·×−…²Σσ±")  # What ffgc itself writes.
_CJK = {"Cjk", "Hiragana", "Katakana", "Katakana-Hiragana", "Hangul", "Ideographic", "Fullwidth", "Bopomofo"}


def warn_of_missing_fonts(text: str, drawn_as: str, otherwise: str) -> None:
    """One warning for each script in `text` that no installed font has."""
    missing = (character for character in sorted(set(text)) if not font_with(character))
    for script in dict.fromkeys(map(_script, missing)):
        warnings.warn(
            f"no installed font has the {script} characters, so they are drawn as {drawn_as}; "
            f"install a font such as Noto Sans {script}, or {otherwise}",
            FFGWarning,
            stacklevel=2,
        )


@functools.cache
def font_with(character: str) -> str | None:
    if character.isascii() or character in _IN_FONT:
        return FONT
    import_matplotlib()
    return _search(character) or (_search(character) if _list_new_fonts() else None)


def _script(character: str) -> str:
    if unicodedata.category(character)[0] not in "LM" and unicodedata.east_asian_width(character) != "F":
        return "Symbols"
    script = unicodedata.name(character, "Symbols").split()[0].title()
    return "CJK" if script in _CJK else script


def _search(character: str) -> str | None:
    from matplotlib import font_manager

    upright = (f for f in font_manager.fontManager.ttflist if f.style == "normal" and f.weight == 400)
    for font in sorted(upright, key=lambda font: (font.name != FONT, font.name)):
        # A font may have been removed or damaged since Matplotlib listed it.
        with contextlib.suppress(OSError, RuntimeError):
            has_it = font_manager.get_font(font.fname).get_char_index(ord(character))
            if has_it and "Last Resort" not in font.name:  # That has a placeholder for every character.
                return font.name
    return None


@functools.cache
def _list_new_fonts() -> bool:
    """Matplotlib lists the system's fonts once, so it would not see one installed on our advice."""
    from matplotlib import font_manager

    new = set(font_manager.findSystemFonts()) - {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(new):
        with contextlib.suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            font_manager.fontManager.addfont(path)
    return bool(new)
