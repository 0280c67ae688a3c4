"""Topic names."""

import unicodedata

MAX_LEVEL_BYTES = 128


def check_level(text: str) -> str:
    """Return `text` if it can be one level of a topic; else raise ValueError with the cause."""
    if not text or text != text.strip():
        raise ValueError("is empty, or starts or ends with a space")
    for character in text:
        if character in "/+#" or unicodedata.category(character) in ("Cc", "Cs", "Cn", "Zl", "Zp"):
            raise ValueError(f"holds {character!r}, which cannot be part of an MQTT topic level")
    if len(text.encode()) > MAX_LEVEL_BYTES:
        raise ValueError(f"is longer than {MAX_LEVEL_BYTES} bytes")
    return text
