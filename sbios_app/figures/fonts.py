"""Finding, among this machine's fonts, those that can draw a figure's text."""

import threading
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_MOST_NAMED = 4
_LOCK = threading.Lock()  # the font manager is shared by every figure


@dataclass(frozen=True)
class Font:
    family: str
    characters: frozenset[str]
    truetype: bool  # and not PostScript outlines, which a PDF can't hold as TrueType


@dataclass(frozen=True)
class Lettering:
    fallbacks: tuple[Font, ...] = ()
    lacking: str = ""  # the characters that no font has

    @property
    def complaint(self) -> str:
        """Empty if nothing is lacking."""
        if not self.lacking:
            return ""
        codes = ", ".join(f"U+{ord(character):04X}" for character in self.lacking[:_MOST_NAMED])
        more = " and others" if len(self.lacking) > _MOST_NAMED else ""
        return (
            f"No font on this machine has {codes}{more}, so boxes stand for them. "
            "Install one, such as Noto Sans CJK, or save as SVG."
        )


def lettering_of(figure: Figure) -> Lettering:
    written = {character for text in figure.findobj(Text) for character in text.get_text()} - {"\n"}
    with _LOCK:
        lacking, fallbacks = written - _usual().characters, []
        while lacking:
            best = max(_installed(), key=lambda font: (len(lacking & font.characters), font.truetype), default=None)
            if best is None or not lacking & best.characters:
                break
            fallbacks.append(best)
            lacking -= best.characters
    return Lettering(tuple(fallbacks), "".join(sorted(lacking)))


def set_fonts(figure: Figure, lettering: Lettering, as_text: bool) -> None:
    """`as_text` is for a file whose viewer draws the letters, with fonts of its own."""
    families = [_usual().family, *(font.family for font in lettering.fallbacks), "sans-serif"]
    for text in figure.findobj(Text):
        text.set_fontfamily(families)
    if lettering.lacking and not as_text:
        figure.text(0.005, 0.995, lettering.complaint, va="top", fontsize=7, color="#e8590c")


def _read(path: str) -> Font:
    face = FT2Font(path)
    outlines = face.get_sfnt_table("maxp")
    truetype = outlines is not None and outlines["version"][0] == 1
    return Font(face.family_name, frozenset(map(chr, face.get_charmap())), truetype)


@cache
def _usual() -> Font:
    return _read(font_manager.findfont(font_manager.FontProperties()))


@cache
def _installed() -> list[Font]:
    """A face of each family, sans-serif first. Matplotlib's own list lacks any font installed since it was made."""
    manager, fonts = font_manager.fontManager, dict[str, Font]()
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):  # a bitmap font, or a damaged one
            manager.addfont(path)
    for entry in sorted(manager.ttflist, key=lambda entry: ("Sans" not in entry.name, abs(_weight(entry) - 400))):
        # Last Resort has a placeholder for every character, and TeX's fonts have letters in the wrong places.
        if entry.name not in fonts and entry.style == "normal" and not entry.name.startswith(("Last Resort", "cm")):
            with suppress(OSError, RuntimeError):
                font = _read(entry.fname)
                fonts[entry.name] = font if font.family == entry.name else Font(entry.name, frozenset(), True)
    return list(fonts.values())


def _weight(entry: font_manager.FontEntry) -> int:
    return font_manager.weight_dict.get(str(entry.weight), 400) if isinstance(entry.weight, str) else entry.weight
