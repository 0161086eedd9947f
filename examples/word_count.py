"""Count the words in text files, with one durable grain for each word.

    python examples/word_count.py README.md docs/*/*.md

The counts stay in the store, so a second run adds to the first.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import click
import trio
from rich.console import Console
from rich.progress import track

import einkorn as ek

CALLERS = 256  # calls that are in flight together share one commit
MAX_WORD_BYTES = 1024  # the longest name that a grain can have

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CONTROL_CHARACTER = re.compile(r"[\x00-\x06\x0e-\x19]")  # those that no text has a use for
TYPOGRAPHY = str.maketrans(
    {"\N{RIGHT SINGLE QUOTATION MARK}": "'", "\N{SOFT HYPHEN}": None, "\N{WORD JOINER}": None}
)


@ek.grain
class Word:
    count: ek.u64 = 0

    async def add(self) -> None:
        self.count += 1

    async def total(self) -> int:
        return self.count


async def add_words(system: ek.System, words: Iterator[str]) -> None:
    async def caller() -> None:
        for word in words:
            await system.lookup(Word, word).add()

    async with trio.open_nursery() as nursery:
        for _ in range(CALLERS):
            nursery.start_soon(caller)


async def count(store: str, words: list[str]) -> dict[str, int]:
    """Add these words to the store, and return the total of every word in it."""
    console = Console(stderr=True)
    async with ek.open_system(store) as system:
        shown = track(words, "Counting", console=console, disable=not console.is_terminal)
        await add_words(system, iter(shown))
        return {str(key): await system.lookup(Word, key).total() async for key in system.keys(Word)}


def read_text(path: Path, encoding: str) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise click.ClickException(f"cannot read {path}: {error.strerror}") from None
    marked = (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, encoding)
    if CONTROL_CHARACTER.search(data.decode(encoding, "replace")):
        advice = "if it is UTF-16 with no byte-order mark, give --encoding utf-16-le or utf-16-be"
        raise click.ClickException(f"{path} is binary, not text; {advice}")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        problem = f"{path}, line {line}: byte {data[error.start]:#04x} is not {encoding}"
        raise click.ClickException(f"{problem}; give --encoding, for example cp1252") from None


def split_words(text: str) -> list[str]:
    """Runs of letters and digits, with their inner apostrophes, in one spelling and case."""
    text = click.unstyle(text).translate(TYPOGRAPHY)  # a saved log may have colour codes
    # `\w` leaves out combining marks, which are the vowels of many scripts.
    marks = "".join(c for c in set(text) if unicodedata.category(c).startswith("M"))
    run = rf"[^\W_](?:[^\W_]|[{marks}\u200c\u200d])*"
    words = re.findall(rf"{run}(?:'{run})*", text)
    return [unicodedata.normalize("NFKC", word).lower() for word in words]


def read_words(path: Path, encoding: str) -> list[str]:
    words = split_words(read_text(path, encoding))
    kept = [word for word in words if len(word.encode()) <= MAX_WORD_BYTES]
    if left_out := len(words) - len(kept):
        click.echo(f"{path}: left out {left_out} word(s) over {MAX_WORD_BYTES} bytes", err=True)
    return kept


def check_encoding(context: click.Context, option: click.Parameter, name: str) -> str:
    try:
        b"text".decode(name, "replace")
    except (LookupError, UnicodeError):
        raise click.BadParameter(f"{name!r} is not a text encoding") from None
    return name


@click.command(context_settings={"show_default": True})
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=Path)
@click.option("--store", default="word-count-data", help="The folder that keeps the counts.")
@click.option("--top", default=10, type=click.IntRange(min=0), help="How many words to print.")
@click.option(
    "--encoding", default="utf-8", callback=check_encoding, help="Of files with no byte-order mark."
)
def main(files: tuple[Path, ...], store: str, top: int, encoding: str) -> None:
    """Add the words of each FILE to the stored counts, and print the most frequent."""
    # Every file is read first, so that a bad one leaves the store as it was.
    words = [word for path in files for word in read_words(path, encoding)]
    try:
        totals = trio.run(count, store, words)
    except* ek.EinkornError as errors:
        raise click.ClickException(str(errors.exceptions[0])) from None
    except* KeyboardInterrupt:
        raise click.ClickException("interrupted; the words counted so far are stored") from None
    for word in sorted(totals, key=lambda word: (-totals[word], word))[:top]:
        click.echo(f"{totals[word]:>9,}  {word}")
    stored = f"{sum(totals.values()):,} in the store, {len(totals):,} different"
    click.echo(f"{len(words):,} words added; {stored}")


if __name__ == "__main__":
    main()
