"""The properties of an element, under their full names, with what may not reach the engine taken out."""

from collections.abc import Iterable, Iterator

from hcopt.opendss import policy
from hcopt.opendss.files import FeederFiles
from hcopt.opendss.syntax import LineError, Word, split_words
from hcopt.opendss.vocabulary import spell_out


def named(words: list[Word], names: tuple[str, ...], what: str, position: int = 0) -> Iterator[Word]:
    """Each word under its full name. One without a name has the name after that of the word before it."""
    for word in words:
        name = spell_out(word.name, names) if word.name else names[position] if position < len(names) else None
        if name is None:
            raise LineError(f"{word.name} is no {what}" if word.name else f"no {what} is left for {word.value[:40]}")
        position = names.index(name) + 1
        yield Word(name, word.value, word.quoted)


def checked_properties(kind: str, words: Iterable[Word], files: FeederFiles) -> tuple[list[Word], list[str]]:
    """Those for the engine, and the names of those that are skipped."""
    kept, idle = [], []
    for word in words:
        if word.name in policy.LIBRARY_PROPERTIES:
            if word.value.strip().lower() not in ("", "none"):
                raise LineError(f"the property {word.name} is refused: it loads a library")
        elif policy.is_idle(kind, word.name, word.value):
            idle.append(word.name)
        elif kind == "fuse" and word.name == "action":  # this old spelling corrupts the engine's memory
            kept.append(Word("state", " ".join(["open" if word.value[:1] in "oO" else "closed"] * 3), quoted=True))
        elif word.name in policy.FILE_PROPERTIES:
            kept.append(Word(word.name, files.for_engine(word), quoted=True))
        else:
            kept.append(with_file_found(word, files))
    return kept, idle


def with_file_found(word: Word, files: FeederFiles) -> Word:
    """Any array may be `(file=...)`. The engine takes some words that only begin like dblfile or sngfile."""
    inner = split_words(word.value) if "=" in word.value else []
    if not inner or not (written := inner[0].name.lower()):
        return word
    for name in ("file", "dblfile", "sngfile"):
        if name.startswith(written) or written.startswith(name):
            return Word(word.name, files.array_for_engine([inner[0]._replace(name=name), *inner[1:]]), quoted=True)
    return word
