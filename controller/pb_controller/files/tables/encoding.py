"""Bytes to text: Unicode in any form, or a Windows code page.

A file does not name its code page. Statistical detectors need more text than a table's few short
names: charset-normalizer 3.5 misreads 8 of the 16 names in this module's tests, also when it is
limited to the code pages below. So each code page is tried, and kept if the words that it gives
obey the spelling rules of a language that uses it.

Bytes that this cannot settle stay undecoded (as lone surrogates). They do no harm in a column of
notes, and are refused where they would become an id.
"""

# ruff: noqa: RUF001 (alphabets look alike)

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
_AFTER_SMALL_LETTER = re.compile("[a-z]([^\x00-\x7f])")


@dataclass(frozen=True)
class _Spelling:
    """The rules of one language, which tell whether bytes are its words in its code page."""

    code_page: str
    letters: str  # The language's alphabet, as the inside of a character class.
    never: str  # An expression for what no word of the language holds.

    def fits(self, sample: bytes) -> bool:
        try:
            text = _NEUTRAL.sub(" ", sample.decode(self.code_page))
        except UnicodeDecodeError:
            return False
        if any(letter.isupper() for letter in _AFTER_SMALL_LETTER.findall(text)):
            return False
        spelt = re.compile(f"(?!.*(?:{self.never}))[{self.letters}]+", re.IGNORECASE)
        return all(word.isascii() or spelt.fullmatch(word) for word in _WORD.findall(text))


# Too many accented letters in a row for a language in the Latin alphabet.
_RUN = "[^a-z]{4}|^[^a-z]{3}$"
# By far the most common, so it is taken whenever it fits. Its rules rule out the usual misreadings,
# such as "Dveøe" for Czech "Dveře".
_WESTERN = _Spelling(
    "cp1252",
    "a-zßàáâãäåæçèéêëìíîïñòóôõöøùúûüœ",
    f"{_RUN}|[ìò].|(?<![dlrs])ì|(?<![oiy])ù|è[aeiouáí]|^è.|[aeiou][øæ]|ñ(?![aeiouáéíóú])"
    "|^œ[^iu]|õ(?!e)|ã[^eios]|(?<![aeiou])ë$",
)
_OTHERS = (
    _Spelling("cp1252", "a-záðéíóúýþæö", f"{_RUN}|^ð|ý$"),  # Icelandic
    _Spelling("cp1250", "a-ząćęłńóśźż", "[^a-z]{5}|[ćńśź][aeiouy]|^.ź"),  # Polish
    # Czech and Slovak
    _Spelling("cp1250", "a-záäčďéěíľňóôřšťúůýž", "[^a-z]{5}|[bcdfghjkpstvz]č$|vč"),
    _Spelling("cp1250", "a-zčćđšž", _RUN),  # Croatian, Slovene
    _Spelling("cp1250", "a-záéíóöőúüű", _RUN),  # Hungarian
    _Spelling("cp1250", "a-zăâîşţ", _RUN),  # Romanian
    _Spelling("cp1254", "a-zçğıİöşü", "[^a-z]{5}|^ğ"),  # Turkish
    _Spelling("cp1257", "a-ząčęėįšųūž", f"{_RUN}|[ąęų][aeiou]"),  # Lithuanian
    _Spelling("cp1257", "a-pr-vzāčēģīķļņšūž", _RUN),  # Latvian
    _Spelling("cp1257", "a-zäõöüšž", _RUN),  # Estonian
    _Spelling("cp1251", "а-яёіїєґ", "^[^аеёиоуыэюяіїє]{4}|^[ъыь]"),  # Cyrillic
    _Spelling("cp1253", "ά-ώ", "(?-i:ς.|σ$|ΰ|^.[α-ω]{3,}$)"),  # Greek
)
# Nearly any bytes are letters in these, so a short run of them proves nothing.
_LEAST_EVIDENCE = {"cp1251": "[А-Я][а-я]{3}|[а-я]{6}", "cp1253": "[ά-ώ]{4}"}
# Two-byte code pages, by runs of their everyday characters. Korean bytes are all Chinese as well.
_EAST_ASIAN = {
    "cp932": rb"(?:\x81\x5b|[\x82\x83\x88-\x97][\x40-\xfc]){2,}",
    "gbk": rb"(?:[\xb0-\xd7][\xa1-\xfe]){2,}",
    "cp949": rb"(?:[\xb0-\xc8][\xa1-\xfe]){2,}",
}


@dataclass(frozen=True)
class Decoded:
    text: str
    # Set where spelling points to this code page, but another language could be meant.
    likely_code_page: str | None = None


def decode(content: bytes, path: Path) -> Decoded:
    """The text, with `\\n` for every kind of line end."""
    codec = _unicode_form(content)
    certain = True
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
    # UTF-16 without a mark: every other byte of Latin text is zero.
    even_zeros = content[:4096:2].count(0)
    odd_zeros = content[1:4096:2].count(0)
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
    pages = [spelling.code_page for spelling in _OTHERS if spelling.fits(sample)]
    pages += [page for page, run in _EAST_ASIAN.items() if re.sub(run, b"", sample).isascii()]
    readings = {sample.decode(page, "replace"): page for page in pages}
    if _WESTERN.fits(sample):
        return "cp1252", readings.keys() <= {sample.decode("cp1252")}
    if len(readings) == 1:
        text, page = readings.popitem()
        if re.search(_LEAST_EVIDENCE.get(page, ""), text):
            return page, False
    return "utf-8", True
