"""Names and numbers as people read them."""


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(
        letter if letter.isprintable() else letter.encode("unicode_escape").decode()
        for letter in text
    )


def duration(seconds: float) -> str:
    milliseconds = 1000 * seconds
    return f"{milliseconds:.{3 if milliseconds < 1 else 1}f} ms"
