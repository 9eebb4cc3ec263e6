"""A saved repair that serves as the properties stays about its own output."""

import json
from pathlib import Path

import onnx
import pytest
from torch import nn

from lightning_patchpro import PatchRepairModule, Rule, check
from lightning_patchpro.cli import main
from tests.helpers import quickly

BELOW_2 = Rule(lambda x, y: y < 2, [0], [1])


class TwoHeads(nn.Module):
    def forward(self, x):
        return {"logits": x * 1, "value": x + 5}


def write_network(path, inner):
    graph = f"g (float[1,1] x) => (float[1,1] y) {{ {inner} = Exp(x)  y = Tanh({inner}) }}"
    onnx.save(onnx.parser.parse_model('<ir_version: 8, opset_import: ["" : 18]>' + graph), path)


def test_in_python():
    quickly(TwoHeads(), BELOW_2, output="value").save("value")
    assert check(TwoHeads(), "value").verdict == ("violated",)
    assert check(TwoHeads(), "value", output="logits").verdict == ("holds",)
    assert check(nn.ReLU(), "value").verdict == ("holds",)
    assert quickly(TwoHeads(), "value").record().repair.base.output == "value"


def test_folders_about_different_outputs_do_not_mix():
    quickly(TwoHeads(), BELOW_2, output="value").save("value")
    quickly(TwoHeads(), Rule(lambda x, y: y < 3, [0], [1]), output="logits").save("logits")
    with pytest.raises(ValueError, match="different outputs: 'value' and 'logits'"):
        check(TwoHeads(), ["value", "logits"])
    with pytest.raises(ValueError, match="earlier repair has output='logits'"):
        PatchRepairModule(TwoHeads(), "value", start_from="logits")


def test_on_the_command_line(capsys):
    write_network("a.onnx", "inner"), write_network("b.onnx", "renamed")
    Path("p.vnnlib").write_text(
        "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0 1))(assert (>= Y_0 2))"
    )
    assert main(["repair", "a.onnx", "p.vnnlib", "-o", "out", "--repair-output", "inner"]) == 0
    assert main(["check", "a.onnx", "out"]) == 1
    assert main(["repair", "a.onnx", "out", "-o", "again"]) == 0 == main(["verify", "again"])
    assert json.loads(Path("again/repair.json").read_text())["output"] == "inner"
    assert main(["check", "b.onnx", "out"]) == 2
    assert "about the output 'inner'" in capsys.readouterr().err
    assert main(["check", "b.onnx", "out", "--repair-output", "renamed"]) == 1
