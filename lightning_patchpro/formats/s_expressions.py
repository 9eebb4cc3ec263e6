"""The parenthesised syntax of SMT-LIB."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

MAX_DEPTH = 100

_TOKEN = re.compile(r"[()]|[^\s()]+")


@dataclass(slots=True)
class Form:
    """A parenthesised list, and the line on which it opens."""

    line: int
    items: list["Form | str"]

    def error(self, message: str) -> ValueError:
        return ValueError(f"line {self.line}: {message}")


def parse(text: str) -> Iterator[Form]:
    """The top-level forms.

    >>> next(parse("(a (b)) ; note"))
    Form(line=1, items=['a', Form(line=1, items=['b'])])
    """
    open_forms: list[Form] = []
    for number, line in enumerate(text.split("\n"), 1):
        for match in _TOKEN.finditer(line.partition(";")[0]):
            token = match.group()
            if token == "(":
                if len(open_forms) == MAX_DEPTH:
                    raise ValueError(f"line {number}: nested deeper than the limit of {MAX_DEPTH}")
                open_forms.append(Form(number, []))
            elif not open_forms:
                raise ValueError(f"line {number}: expected '(', but got {token[:40]!r}")
            elif token != ")":
                open_forms[-1].items.append(token)
            elif len(open_forms) == 1:
                yield open_forms.pop()
            else:
                open_forms[-2].items.append(open_forms[-1])
                open_forms.pop()
    if open_forms:
        raise open_forms[0].error("this '(' is never closed. Is the file truncated?")
