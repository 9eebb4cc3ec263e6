"""Reports, as a browser shows them."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from examples import rules
from lightning_patchpro import (
    Domain,
    LocalRobustness,
    Monotone,
    Rule,
    Sensitivity,
    WeightRepairModule,
    check,
    zoo,
)
from lightning_patchpro.cli import main
from lightning_patchpro.data.arrays import read_inputs
from lightning_patchpro.report import page as report
from tests.helpers import linear, quickly, trainer
from tests.verification import test_tables as tables


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, path):
    """The page, once it has loaded with no error and no request for anything else."""
    page, faults, address = (
        browser.new_page(viewport={"width": 1100, "height": 900}),
        [],
        Path(path).absolute().as_uri(),
    )
    page.on("pageerror", faults.append)
    page.on("console", faults.append)
    page.on("request", lambda request: request.url == address or faults.append(request.url))
    page.goto(address)
    assert faults == []
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.screenshot(path="report.png", full_page=True)
    return page


def test_the_controller(browser):
    model, repaired, states = rules.cruise_controller()
    repaired.report("report.html", data=states)
    page, changed = opened(browser, "report.html"), int((repaired(states) != model(states)).sum())
    assert (
        page.inner_text("#proved").startswith("2 of 2 proved") and page.locator("img").count() == 2
    )
    assert f"{changed:,} of 2,000 change" in page.inner_text("#data")
    brake = page.inner_text("#property-1")
    assert "y[0] < -0.1 x[1]" in brake and "0 ≤ x[0] ≤ 15" in brake and "violated by" in brake
    assert float(re.search(r"(\S+) at most, sampled", brake)[1]) < 1e-3  # it fades
    assert re.search(r"[0-9a-f]{64}", page.inner_text("#provenance"))


def test_acas_xu_from_the_command_line(browser, data):
    files = [data / "acasxu/ACASXU_run2a_2_1_batch_2000.onnx", data / "acasxu/prop_2.vnnlib"]
    assert main(["repair", *map(str, files), "-o", "out"]) == 0
    Path("rows.csv").write_text("a,b,c,d,e\n0.62,0,0,0.47,-0.47\n0,0,0,0,0\n")
    assert main(["report", "out", "--data", "rows.csv"]) == 0
    page = opened(browser, "out/report.html")
    assert page.inner_text("#before").startswith("1 violated") and page.locator("img").count() == 1
    assert "y[1] > y[0]" in page.inner_text("article").replace("y[0] < y[1]", "y[1] > y[0]")
    assert "of 2 change" in page.inner_text("#data") and "proved by patch" in page.inner_text(
        "article"
    )


def test_a_thousand_digits(browser, monkeypatch):
    monkeypatch.setattr(report, "CHECK_SECONDS", 2.0)
    images, labels = zoo.mnist(train=False)[:1000]
    quickly(zoo.mnist_network("fnn_small", epochs=2), LocalRobustness(images, labels, 0.1)).report(
        "report.html"
    )
    page = opened(browser, "report.html")
    assert page.inner_text("#proved").startswith("1000 of 1000 proved")
    assert page.locator("tbody tr").count() == 1000 and page.locator("img").count() == 8
    assert (
        page.evaluate("document.body.scrollHeight") < 8000
        and Path("report.html").stat().st_size < 2e6
    )


def test_figures_by_hand_and_a_name_that_stays_text(browser):
    name = "<script>throw 1</script>"
    repaired = quickly(
        linear([[1]]),
        [Rule(lambda x, y: y < 1, [0], [4], name=name), Rule(lambda x, y: y < 9, [5], [6])],
    )
    repaired.report("report.html", data=[[0.5], [2.0], [4.0], [7.0]])
    page = opened(browser, "report.html")
    assert page.inner_text("#property-0 h3") == name and page.locator("script").count() == 0
    first = page.inner_text("#property-0")
    assert "violated by 3 at [4]" in first and "3 at most, sampled" in first
    assert "2 of 3 change (66.7%), by 2 on average and 3 at most" in first
    assert "holds" in page.inner_text("#property-1") and "0 of 2,000 change" in page.inner_text(
        "#property-1"
    )


def test_without_matplotlib_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        quickly(nn.Identity(), Rule(lambda x, y: y < 1, [0], [4])).report("report.html")
    assert not Path("report.html").exists()


def test_files_of_inputs():
    np.savez("a.npz", x=np.eye(2), y=np.zeros(2))
    Path("a.csv").write_bytes("gap;speed\r\n1;0;\r\n\r\n0; 1.0\r\n".encode("utf-16"))
    assert read_inputs("a.npz").tolist() == read_inputs("a.csv").tolist() == torch.eye(2).tolist()
    Path("a.csv").write_text("1,5;2\n")
    with pytest.raises(ValueError, match="line 1 has '1,5'.*decimal point"):
        read_inputs("a.csv")


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_an_audit_and_its_repair(browser):
    name, model = "<b>$x^$</b>", tables.Risk(ending=nn.Sigmoid)
    frame = tables.frame().rename(columns={"age": name}).assign(y=1)
    domain = Domain(frame.drop(columns="y"), [name, "job", "sex"], [["a", "b", "c"]])
    properties = [
        Monotone(domain, increasing=[name], decreasing=["sex"]),
        Monotone(domain, decreasing=[name], output=1),
        Sensitivity(domain, columns=["job"], at_most=1e-3, name="job"),
    ]
    check(model, [*properties, Rule(lambda x, y: y[0] < 0.1, domain)]).report("audit.html", frame)
    page = opened(browser, "audit.html")
    assert page.title() == "Audit report" and "Of Risk" in page.inner_text("#about")
    assert "72 rows" in page.inner_text("#accuracy") and page.locator("img").count() == 2
    card = page.locator(".card").nth(2)
    assert card.locator(".differs").inner_text().startswith("job") and name in card.inner_text()
    module = WeightRepairModule(model, properties, frame, max_iterations=1)
    trainer().fit(module)
    module.report("repair.html", frame)
    page = opened(browser, "repair.html")
    assert "before and" in page.inner_text("#accuracy") and "own units" in page.inner_text(
        "#change"
    )
    assert page.locator(".card .proved").count() == 3 and page.pdf().count(b"/Type /Page\n") <= 4
