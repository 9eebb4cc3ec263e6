"""The parenthesised syntax of SMT-LIB, read as a stream so that no tree is ever held."""

import re
from collections.abc import Callable, Iterator

MAX_DEPTH = 100

Form = list[str] | Iterator["Form | str"]
"""A parenthesised list. A short one of words alone comes whole; any other is read on demand."""

_WORD = re.compile(r'[^\s();"|\[]++(?:\s*+\[[\d\s,]*+\])?|"[^"]*"|\|[^|]*\||\S')
_TOKEN = re.compile(
    r"""\s*+(?:
        \( ( [^();"|]{0,1000}+ ) \)     # a flat list
      | \( ( [a-z]++(?=\s*+\() | )      # another opens, with a head such as `assert` if plain
      | ( \) )
      | ( ;.* | \Z )
      | ("""
    + _WORD.pattern
    + "))",
    re.VERBOSE,
)
_FLAT, _OPEN, _CLOSE, _COMMENT = range(1, 5)


class Parser:
    """Iterates over the top-level forms. What is left unread of a form is skipped.

    Indices stay with their name, and `spend` is told of the work.

    >>> [list(form) for form in Parser("(a (b X[0, 1])) ; note", lambda steps: None)]
    [['a', ['b', 'X[0, 1]']]]
    """

    def __init__(self, text: str, spend: Callable[[int], None]) -> None:
        self._text, self._spend = text, spend
        self._tokens = _TOKEN.finditer(text)
        self._position = self._command = 0

    @property
    def line(self) -> int:
        """The line that reading has reached."""
        return self._text.count("\n", 0, self._position) + 1

    def __iter__(self) -> Iterator[Form]:
        for item in self._items(0, ""):
            if isinstance(item, str):
                raise ValueError(f"expected '(', but got {describe(item)}")
            self._command = self._position
            yield item

    def _items(self, depth: int, head: str) -> Iterator[Form | str]:
        if head:
            yield head
        spend, size = self._spend, len(self._text)
        for token in self._tokens:
            self._position = token.end()
            kind = token.lastindex
            if kind == _FLAT:
                text = token[_FLAT]
                words = _WORD.findall(text) if "[" in text else text.split()
                spend(1 + len(words) // 4)
                yield words
            elif kind == _CLOSE and depth:
                return
            elif kind == _OPEN:
                spend(2)
                if depth == MAX_DEPTH:
                    raise ValueError(f"nested deeper than the limit of {MAX_DEPTH}")
                inner = self._items(depth + 1, token[_OPEN])
                yield inner
                for _ in inner:
                    pass
            else:
                spend(1)
                cut = depth and self._position == size
                if kind != _COMMENT and not cut:
                    yield token[0].lstrip()
        if depth:
            self._position = self._command
            raise ValueError("this '(' is never closed. Is the file truncated?")


def describe(item: Form | str) -> str:
    """The item, short and printable, for a message."""
    return repr(item[:40]) if isinstance(item, str) else "a list"
