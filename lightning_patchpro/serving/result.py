"""What patches, guards and new weights have in common once they are made."""

from ..data.sources import Source
from ..report.subject import Subject
from ..verification.certificate import Certificate
from .storage import folder
from .storage.files import PathLike, write_file


class Result:
    """A result says what it stores and what its report is about. The ways out are all here."""

    @property
    def certificate(self) -> Certificate:
        """The verdicts on the result as it is now."""
        raise NotImplementedError

    def verify(self) -> Certificate:
        """Prove everything again, from nothing."""
        raise NotImplementedError

    def summary(self, *, brief: bool = False) -> str:
        """What a fit prints: the certificate, and what else the user should know. With `brief`, a
        certificate that proves all is cut down to its notes and its last line."""
        certificate = self.certificate
        lines = repr(certificate).split("\n")
        kept = lines[-1 - len(certificate.notes) :] if brief and certificate else lines
        return "\n".join([*self._remarks(), *kept])

    def save(self, path: PathLike) -> None:
        """Write the result into a folder, local or remote.

        An earlier result there stays whole until this one is. Its property files are kept, and
        its `repaired.onnx` is written anew.
        """
        folder.write(path, self._content())

    def report(self, path: PathLike, data: Source | None = None) -> None:
        """Write one HTML page on what was wrong, how it is proved and how far outputs move.

        Args:
            data: Your own inputs, to count how many of them change: a tensor, an array, a
                `Dataset` or a `DataLoader`.
        """
        write_report(self._subject(), path, data)

    def _remarks(self) -> list[str]:
        return []

    def _content(self) -> folder.Content:
        raise NotImplementedError

    def _subject(self) -> Subject:
        raise NotImplementedError


def write_report(subject: Subject, path: PathLike, data: Source | None) -> None:
    from ..report.page import render  # a server needs none of what the report imports

    write_file(path, render(subject, data).encode())
