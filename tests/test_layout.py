"""Imports point down the table in docs/architecture.md, with no exception."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

import lightning_patchpro
from lightning_patchpro import attacks, metrics, zoo
from tests.helpers import ROOT

PACKAGE = ROOT / "lightning_patchpro"
FILES = {
    file.relative_to(PACKAGE).with_suffix("").parts: file.read_text("utf-8")
    for file in PACKAGE.rglob("*.py")
}


def imported(place):
    """The files that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(FILES[place])):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = (*place[: -node.level], *filter(None, (node.module or "").split(".")))
            for alias in node.names:
                choices = (
                    (*module, alias.name),
                    (*module, alias.name, "__init__"),
                    module,
                    (*module, "__init__"),
                )
                yield next(choice for choice in choices if choice in FILES)


def rows():
    table = (
        (ROOT / "docs/architecture.md").read_text("utf-8").split("| place |")[1].split("\n\n")[0]
    )
    cells = [line.split("|")[1] for line in table.splitlines()[2:]]
    return [name.removesuffix(".py") for cell in cells for name in re.findall("`(.*?)/?`", cell)]


def test_imports_point_down_the_table():
    order = ["__main__", "__init__", *rows()]
    for place in FILES:
        for target in imported(place):
            assert order.index(target[0]) >= order.index(place[0]), f"{place} imports {target}"


def test_the_table_names_every_folder():
    assert {"/".join(place[:-1]) for place in FILES} - {""} <= set(rows())


def test_no_files_import_each_other():
    graph = {place: set(imported(place)) - {place} for place in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_import_hides_in_a_string():
    hidden = r"^\s*(from|import) lightning_patchpro|import_module\(.lightning_patchpro"
    assert [place for place, text in FILES.items() if re.search(hidden, text, re.M)] == []


def test_three_files_import_lightning():
    pattern = r"^\s*(from|import) (pytorch_)?lightning\b"
    users = {"/".join(place) for place, text in FILES.items() if re.search(pattern, text, re.M)}
    assert users == {"cli/stages", "unified", "training/standalone"}


@pytest.mark.parametrize("module", [lightning_patchpro, attacks, metrics, zoo])
def test_every_public_name_has_an_example_and_is_in_the_reference(module):
    assert [name for name in module.__all__ if ">>>" not in getattr(module, name).__doc__] == []
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert {f"{module.__name__}.{name}" for name in module.__all__} <= set(listed)
