"""The code in the docs runs, and what the docs say of the layout is true."""

import re
import shlex
import textwrap
import warnings
from pathlib import Path

import pytest
import torch

from lightning_patchpro.bounds.builder import RULES
from lightning_patchpro.cli import main
from lightning_patchpro.guard.constraints import choosing
from lightning_patchpro.report import page as report
from lightning_patchpro.verification import verifier
from tests.cli.test_files import write_inputs
from tests.helpers import ROOT, mlp, python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]

EXPECTED_WARNINGS = {
    "architecture.md": "The new weights cost much",
    "guard.md": "This guard can serve only float64",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_on_a_page_runs_from_top_to_bottom(page, monkeypatch):
    monkeypatch.setattr(report, "CHECK_SECONDS", 1.0)
    if page.name in EXPECTED_WARNINGS:
        warnings.filterwarnings("ignore", EXPECTED_WARNINGS[page.name])
    code, rules = "\n".join(blocks(page, "python")), dict(RULES)
    assert "assert" in code
    kinds = [(listed, list(listed)) for listed in (choosing.KINDS, verifier.KINDS)]
    try:
        exec(compile(code, page.name, "exec"), {"__name__": "docs"})
    finally:
        RULES.clear(), RULES.update(rules)
        for listed, before in kinds:
            listed[:] = before


def classifier() -> torch.nn.Module:
    return mlp(2, 8, 2)


def test_the_config_in_the_docs_runs(capsys):
    import numpy as np

    (config,) = blocks(ROOT / "docs/cli.md", "yaml")
    Path("a.yaml").write_text(config.replace("my_project.Classifier", "tests.test_docs.classifier"))
    model, inputs = classifier(), torch.rand(200, 2)
    model[2].bias.data -= model(inputs).detach().median(0).values
    torch.save({"state_dict": model.state_dict()}, "last.ckpt")
    np.savez("train.npz", x=inputs.numpy(), y=model(inputs).argmax(1).numpy())
    assert main(["fit", "--config", "a.yaml", "--data.count", "2"]) == 0
    assert "proved 2/2" in capsys.readouterr().out


def test_the_recipe_for_files_runs():
    write_inputs()
    Path("my net.onnx").rename("net.onnx"), Path("limit.vnnlib").rename("prop.vnnlib")
    Path("inputs.csv").write_text("0.5\n7\n")
    (block,) = blocks(ROOT / "docs/recipes.md", "sh")
    assert [main(shlex.split(line, comments=True)[1:]) for line in block.splitlines()] == [0] * 3
    assert "1 of 2 change" in Path("fixed/report.html").read_text("utf-8")


def test_the_commands_in_the_docs_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True)[1:]
        for line in lines
        if line.startswith("patchpro") and "--config" in line
    ]
    assert len(commands) > 3
    for command in commands:
        with pytest.raises(SystemExit, match="0"):
            main(
                [*(str(ROOT / a) if a.endswith(".yaml") else a for a in command), "--print_config"]
            )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]+)(?:#([^)]+))?\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [
                heading.lower().replace(",", "").replace(" ", "-") for heading in headings
            ]


def test_the_demo():
    output = python(ROOT / "examples/demo.py").stdout
    assert re.search(r"proved 100/100\n(.*\n)+attacks that succeed +100 +0\n", output)
    assert re.search(r"proved 50/50\n(.*\n)+known failures right +0.0% +100.0%\n", output)
    assert float(re.search(r"unseen failures right +0.0% +(.*)%", output)[1]) > 30
    assert "100 violated before" in Path("report.html").read_text("utf-8")


def test_the_acas_xu_picture(data):
    assert "proved 1/1" in python(ROOT / "examples/acasxu_plot.py", data / "acasxu").stdout
    assert Path("acasxu.png").stat().st_size > 5000


def test_the_safety_filter_keeps_the_robots_out():
    from examples import safety_filter

    (free, _), (paths, met) = (safety_filter.drive(on) for on in (False, True))
    assert safety_filter.least_gap(free) < 0 < safety_filter.least_gap(paths) and met > 0.9
    assert (paths[-1] - safety_filter.GOAL).norm(dim=1).median() < 0.5


def test_a_domain_from_a_config(capsys):
    (properties,) = blocks(ROOT / "docs/tables.md", "yaml")
    Path("people.csv").write_text("name,sex,income\n" + "Ada,0,10\nBo,1,300\n" * 5)
    rest = "model: {class_path: tests.test_docs.classifier}\ndata: people.csv\nmax_iterations: 1\n"
    Path("a.yaml").write_text("model:\n" + textwrap.indent(properties + rest, "  "))
    with warnings.catch_warnings(action="ignore"):
        assert main(["fit", "--weights", "--config", "a.yaml", "--output", "out"]) == 0
    assert "proved 1/1" in capsys.readouterr().out
