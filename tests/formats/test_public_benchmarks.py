import warnings

import onnx
import pytest
import torch

from benchmarks.instances import instances, judge
from lightning_patchpro import read_network, read_vnnlib
from tests.helpers import assert_safe, fit, write_onnx

ACAS = "acasxu/ACASXU_run2a_2_1_batch_2000.onnx"


def test_one_instance_of_each_kind_is_proved_and_safe_in_onnxruntime(data):
    kinds = {(row["property"], row["verdict"]): row for row in instances(data)}
    assert len(kinds) > 20
    for row in kinds.values():
        result = judge(data / row["network"], data / row["property"], points=100, search=0.05)
        assert result["proved"] and result["unsafe after"] == result["safe points changed"] == 0, (
            row
        )


def test_properties_1_to_4_together(data):
    boxes = [box for k in (1, 2, 3, 4) for box in read_vnnlib(data / f"acasxu/prop_{k}.vnnlib")]
    repaired = fit(read_network(data / ACAS), boxes).repaired
    assert repaired.certificate.proved.tolist() == [True] * 4
    for box in boxes:
        assert_safe(repaired, box)
    repaired.export_onnx("out.onnx")
    before, after = onnx.load(data / ACAS).graph, onnx.load("out.onnx").graph
    assert (
        list(after.input) == [v for v in before.input if v.name == "input"]
        and after.output == before.output
    )


def test_marabou_agrees(data):
    with warnings.catch_warnings(action="ignore"):
        marabou = pytest.importorskip("maraboupy.Marabou")
    model, (box,) = read_network(data / ACAS), read_vnnlib(data / "acasxu/prop_2.vnnlib")
    patches = fit(model, box).patches
    weight, bias = patches.weights[0][0].detach(), patches.biases[0][0].detach()

    def verdict(share):
        nodes, weights, constants = [], {}, list(model.buffers())[1:]  # the first is a zero mean
        for k, (w, b) in enumerate(zip(constants[::2], constants[1::2])):
            nodes += [("Relu", f"n{len(nodes) - 1}", {})] * bool(k)
            nodes.append(("Gemm", f"{f'n{len(nodes) - 1}' if k else 'x'} w{k} b{k}", {}))
            weights |= {f"w{k}": w, f"b{k}": b}
        weights |= {
            "w": share * weight.T.contiguous(),
            "b": share * (bias - weight @ patches.centre[0]),
        }
        nodes += [("Gemm", "x w b", {}), ("Add", f"n{len(nodes) - 1} n{len(nodes)}", {})]
        path = write_onnx("sum.onnx", nodes, [1, 5], weights)
        expected = model(box.lower) + share * patches(box.lower, torch.tensor([0]))
        torch.testing.assert_close(read_network(path)(box.lower), expected, atol=1e-3, rtol=1e-4)
        network = marabou.read_onnx(path)
        inputs, outputs = network.inputVars[0].ravel(), network.outputVars[0].ravel()
        for variable, low, high in zip(inputs, box.lower[0].tolist(), box.upper[0].tolist()):
            network.setLowerBound(variable, low), network.setUpperBound(variable, high)
        for other in outputs[1:]:
            network.addInequality([other, outputs[0]], [1, -1], 0)
        options = marabou.createOptions(verbosity=0, timeoutInSeconds=120)
        return network.solve(verbose=False, options=options)[0]

    assert (verdict(0), verdict(1)) == ("sat", "unsat")
