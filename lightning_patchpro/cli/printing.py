"""A certificate on the terminal, and the exit code that goes with it."""

import json
from typing import Any

from ..verification.certificate import Certificate


def finish(
    certificate: Certificate, problems: list[str], lines: list[str], as_json: bool, **more: Any
) -> int:
    passed = set(certificate.status) <= {"proved", "checked"} and not problems
    content = (
        {"ok": passed, **certificate.to_dict(), "problems": problems, **more} if as_json else None
    )
    print(json.dumps(content, indent=1) if as_json else "\n".join(lines))
    return 0 if passed else 1


def finish_verifying(
    certificate: Certificate, problems: list[str], notes: list[str], as_json: bool
) -> int:
    lines = [
        repr(certificate),
        *(f"Note: {note}" for note in notes),
        *(f"FAILED: {problem}" for problem in problems),
    ]
    return finish(certificate, problems, lines, as_json, notes=notes)
