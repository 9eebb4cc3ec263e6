"""What reaches the terminal: names that are safe to print, and progress."""

from typing import Any


def printable(text: str) -> str:
    r"""With control characters escaped, so that a name cannot forge a line or steer the terminal.

    >>> print(printable("a\nb"))
    a\nb
    """
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class Bar:
    """One line of progress on the standard error stream. Unless `shown`, it does nothing."""

    def __init__(self, shown: bool = False) -> None:
        self.shown = shown
        self._line: Any = None

    def show(self, what: str, done: float, total: float, note: str = "") -> None:
        if not self.shown:
            return
        if self._line is None:
            from tqdm import tqdm

            layout = "{desc} {n_fmt}/{total_fmt} |{bar}| {elapsed}{postfix}"
            self._line = tqdm(
                None, what, total, False, initial=done, postfix=note, bar_format=layout, miniters=0
            )
        line = self._line
        line.desc, line.total, line.n, line.postfix = what, total, done, note
        line.update(0)  # redraws at most ten times a second

    def say(self, text: str) -> None:
        """Print a line that stays."""
        if self.shown:
            self.close()
            print(text)

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None
