"""Bytes to text: Unicode in any form, or a Windows code page.

A file does not name its code page, and statistical detectors fail on a few short names, so the
evidence used is spelling. Bytes that it cannot settle stay undecoded (as lone surrogates): they do
no harm in a column of notes, and are refused where they would become an id.
"""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from pb_proto.errors import InputError

UNDECODED = re.compile("[\udc80-\udcff]")
UNDECODED_CAUSE = "is in a code page that cannot be told for sure; save the file as UTF-8"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
# Spaces, quotes, dashes and signs that are the same in these code pages, and so prove nothing.
_NEUTRAL = re.compile(
    "[\xa0€…\u2018\u2019“”•\u2013—™§©«®°±µ·»²\xd7]|(?<=m)³|(?<=[nN\\d])[ºª]|£(?=\\d)"
)
_WORD = re.compile("[A-Za-z\x80-\U0010ffff]+")
_CAPITAL_INSIDE = re.compile("[a-z][^\x00-\x7f]")


@dataclass(frozen=True)
class _Spelling:
    code_page: str
    letters: str
    never: str = "(?!)"

    def fits(self, sample: bytes) -> bool:
        try:
            text = _NEUTRAL.sub(" ", sample.decode(self.code_page))
        except UnicodeDecodeError:
            return False
        if any(pair[1].isupper() for pair in _CAPITAL_INSIDE.findall(text)):
            return False
        spelt = re.compile(f"(?!.*(?:{self.never}))[{self.letters}]+", re.IGNORECASE)
        return all(word.isascii() or spelt.fullmatch(word) for word in _WORD.findall(text))


_RUN = "[^a-z]{4}|^[^a-z]{3}$"
_WESTERN = _Spelling(
    "cp1252",
    "a-zßàáâãäåæçèéêëìíîïñòóôõöøùúûüœ",
    _RUN
    + "|[ìò].|(?<![dlrs])ì|(?<![oiy])ù|è[aeiouáí]|^è.|[aeiou][øæ]|ñ(?![aeiouáéíóú])|.œæ|^œ[^iu]",
)
_OTHERS = (
    _Spelling("cp1252", "a-záðéíóúýþæö", _RUN + "|^ð|ý$"),
    _Spelling("cp1250", "a-ząćęłńóśźż", "^[^a-z]{5}|[ćńśź][aeiouy]"),
    _Spelling("cp1250", "a-záäčďéěíľňóôřšťúůýž", "[^a-z]{5}"),
    _Spelling("cp1250", "a-zčćđšž", _RUN),
    _Spelling("cp1250", "a-záéíóöőúüű", _RUN),
    _Spelling("cp1250", "a-zăâîşţ", _RUN),
    _Spelling("cp1254", "a-zçğ\u0131İöşü", "[^a-z]{5}|^ğ"),
    _Spelling(
        "cp1251", "\u0430-яё\u0456їєґ", "^[^\u0430\u0435ёи\u043e\u0443ыэюя\u0456їє]{4}|^[ъыь]"
    ),
    _Spelling("cp1253", "ά-ώ", "(?-i:ς.|\u03c3$|ΰ|^.[\u03b1-ω]{3,}$)"),
)
_EAST_ASIAN = ["cp932", "gb18030", "cp949", "cp950"]


@dataclass(frozen=True)
class Decoded:
    text: str
    # Set where spelling points to this code page, but another language could be meant.
    likely_code_page: str | None = None


def decode(content: bytes, path: Path) -> Decoded:
    """The text, with `\\n` for every kind of line end."""
    codec, certain = _unicode_form(content), True
    if codec is None:
        codec, certain = _code_page(content)
    try:
        text = content.decode(codec, "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"is damaged or cut short: it is not valid {codec}", path) from None
    if _BINARY.search(text):
        raise InputError("is not a text file", path)
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\u200b", "")):
        text = text.replace(old, new)
    return Decoded(text.removesuffix("\x1a"), None if certain else codec)


def _unicode_form(content: bytes) -> str | None:
    for mark, codec in _MARKS:
        if content.startswith(mark):
            return codec
    even_zeros, odd_zeros = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even_zeros, odd_zeros) > len(content[:4096]) / 8:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        content.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(content: bytes) -> tuple[str, bool]:
    """The codec, and whether no other reading is plausible."""
    words = (word for word in re.findall(rb"[\x40-\xff]+", content) if not word.isascii())
    sample = b" ".join(list(dict.fromkeys(word[:100] for word in words))[:2000])
    readings = {sample.decode(s.code_page): s.code_page for s in _OTHERS if s.fits(sample)}
    if _WESTERN.fits(sample):
        return "cp1252", readings.keys() <= {sample.decode("cp1252")}
    if len(readings) == 1:
        return readings.popitem()[1], False
    if not readings:
        from charset_normalizer import from_bytes

        matches = from_bytes(sample, cp_isolation=_EAST_ASIAN, threshold=0.05)
        coherent = [match.encoding for match in matches if match.coherence > 0.2]
        if len(coherent) == 1:
            return coherent[0], False
    return "utf-8", True
