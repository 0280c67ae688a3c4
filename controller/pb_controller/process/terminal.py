"""Text that is safe to show on a terminal."""


def printable(text: str) -> str:
    """Others choose ids and reasons, which must not reach a terminal as control codes."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)
