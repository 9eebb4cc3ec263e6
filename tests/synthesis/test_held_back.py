import pytest
import torch

from lightning_patchpro import Examples, Monotone, WeightRepairModule, check
from tests.helpers import linear, mlp, trainer


@pytest.mark.filterwarnings("ignore:The new weights cost much")
def test_an_example_in_the_data_is_not_held_back():
    model, data = mlp(30, 12, 3), torch.randn(100, 30)
    labels, wrong = model(data).argmax(1), torch.tensor([4, 9, 10])
    labels[wrong] = model(data[wrong]).argmin(1)
    module = WeightRepairModule(model, Examples(data[wrong], labels[wrong]), (data, labels))
    trainer().fit(module)
    assert module.certificate
    assert (module.held_back.rows, module.held_back.accuracy_before) == (18, 1)


def test_the_report_gives_the_error_of_a_regression(tmp_path):
    model, data = linear([[1.0]]), torch.rand(20, 1)
    findings = check(model, Monotone([0], [1], [0]))
    findings.report(tmp_path / "a.html", (data, model(data).detach()[:, 0] + 0.25))
    assert "root mean square error of 0.25, on the 20 rows" in (tmp_path / "a.html").read_text()


def test_a_network_with_large_weights_is_not_ruined(data):
    from benchmarks.weights import monotone_row

    row = monotone_row("auto_mpg", None, 0)
    assert row["proved"] == "1/1" and row["after"] < 1.1 * row["before"]
