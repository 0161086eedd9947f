import re
from collections import Counter
from pydoc_data.topics import topics

import pytest
from processes import ROOT, python

SENTENCE = "Café au lait, CAFÉ noir.\r\n"
COUNTS = {"café": 2, "au": 1, "lait": 1, "noir": 1}


@pytest.fixture
def word_count(tmp_path):
    """Runs the example in an empty folder, on a file of these bytes."""

    def word_count(content, *arguments, status=0):
        (tmp_path / "input.txt").write_bytes(content)
        example = ROOT / "examples" / "word_count.py"
        command = ["-X", "utf8", example, "--top", 100_000, "input.txt", *arguments]
        return python(*command, cwd=tmp_path, status=status)

    return word_count


def printed_counts(done):
    rows = map(str.split, done.stdout.splitlines()[:-1])
    return {word: int(count.replace(",", "")) for count, word in rows}


def test_it_agrees_with_a_counter_after_a_restart(word_count, full):
    text = "\n".join(topics.values()).encode("ascii", "replace")
    text *= 1 + 2**19 // len(text)  # the manual's size depends on the version of Python
    text = text if full else text[: 2**17]
    expected = Counter(re.findall(r"[a-z0-9]+(?:'[a-z0-9]+)*", text.decode().lower()))
    word_count(text)
    counts = printed_counts(word_count(b""))
    assert counts == expected
    assert list(counts.values()) == sorted(expected.values(), reverse=True)


def test_a_second_run_adds_to_the_first(word_count, tmp_path):
    word_count(b"one two two")
    done = word_count(b"two three one", "--top", 2)
    assert printed_counts(done) == {"two": 3, "one": 2}
    assert done.stdout.endswith("3 words added; 6 in the store, 3 different\n")
    assert (tmp_path / "word-count-data").is_dir()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_a_byte_order_mark_names_the_encoding(word_count, encoding):
    content = f"\ufeff{SENTENCE}".encode(encoding)
    assert printed_counts(word_count(content, "--encoding", "cp1252")) == COUNTS


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_other_encodings_can_be_named(word_count, encoding):
    assert printed_counts(word_count(SENTENCE.encode(encoding), "--encoding", encoding)) == COUNTS


def test_words_of_any_script_are_whole_and_have_one_spelling(word_count):
    text = "हिन्दी Привет привет cafe\u0301 café don\u2019t 'don't' \ufb01ne fi\u00adne 007 7"
    expected = {"हिन्दी": 1, "привет": 2, "café": 2, "don't": 2, "fine": 2, "007": 1, "7": 1}
    assert printed_counts(word_count(text.encode())) == expected


def test_symbols_and_colour_codes_do_not_join_a_word(word_count):
    assert printed_counts(word_count("tea™ \x1b[31mtea\x1b[0m tea_".encode())) == {"tea": 3}


def test_a_word_too_long_for_a_name_is_left_out_with_a_warning(word_count):
    done = word_count(f"{'é' * 512} {'é' * 513}".encode())
    assert printed_counts(done) == {"é" * 512: 1}
    assert "left out 1 word" in done.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read bad: No such file"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "bad is binary"),
        (b"tea\ncaf\xe9", "bad, line 2: byte 0xe9 is not utf-8; give --encoding"),
    ],
)
def test_a_bad_file_stops_it_before_anything_is_stored(word_count, tmp_path, content, message):
    if content is not None:
        (tmp_path / "bad").write_bytes(content)
    assert word_count(b"good words", "bad", status=1).stderr.startswith(f"Error: {message}")
    assert not (tmp_path / "word-count-data").exists()


def test_a_store_that_cannot_be_opened_is_one_line_of_error(word_count):
    [line] = word_count(b"words", "--store", "input.txt", status=1).stderr.splitlines()
    assert line.startswith("Error:") and "input.txt" in line
