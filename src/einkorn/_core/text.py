"""Makes users' text safe to put in a log or on a terminal."""


def printable(text: str, *, keep: str = "") -> str:
    """Show control characters as escapes, so that nothing acts on them."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in keep else ascii(c)[1:-1] for c in text)


def shorten(text: str, limit: int) -> str:
    """Cut the middle out of a long text; both of its ends tend to matter."""
    if len(text) <= limit:
        return text
    half = limit // 2
    return f"{text[:half]} [... {len(text) - 2 * half} characters left out ...] {text[-half:]}"
