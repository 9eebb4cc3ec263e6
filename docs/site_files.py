"""An MkDocs hook. It adds the README, and the files that pages link to, to the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = [ROOT / "CONTRIBUTING.md", ROOT / "LICENSE", *ROOT.glob("examples/**/*.py")]
    sources = {path.relative_to(ROOT).as_posix(): path for path in linked}
    for name, path in {"index.md": ROOT / "README.md", **sources}.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the site, the root and docs/ are one folder."""
    return re.sub(r"\]\((\.\./|docs/)", "](", markdown)
