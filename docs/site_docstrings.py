"""A Griffe extension, for two habits of our docstrings."""

import textwrap
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """A doctest ends a docstring, with no heading."""
        if obj.docstring:
            text, mark, example = obj.docstring.value.partition("\n>>> ")
            if mark:
                obj.docstring.value = f"{text}\nExamples:{textwrap.indent(mark + example, '    ')}"

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A Lightning class takes its docstring from its hooks."""
        if "__doc__" in cls.members and cls.resolved_bases:
            cls.docstring = cls.resolved_bases[0].docstring
