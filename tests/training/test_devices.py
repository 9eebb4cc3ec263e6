"""The roads in devices.py, under CUDA's rules and under MPS's."""

import pytest
import torch

from tests.helpers import ROOT, python

pytestmark = pytest.mark.skipif(
    not torch.__version__.startswith("2.14"), reason="the stand-in uses private API of PyTorch 2.14"
)
ROADS = [
    "fit_save_export_report",
    "resume",
    "search_test_and_allocate",
    "checking",
    "guards",
    "weights",
    "examples_and_wide_regions",
    "predict_from_a_repair_with_protected_inputs",
    "other_models",
    "a_module_that_reads_its_device",
]


@pytest.mark.parametrize(
    ("rules", "roads"),
    [("cuda", ROADS[1:]), ("mps", [ROADS[0], "guards"]), ("cuda", ["the_example_project"])],
    ids=["cuda", "mps", "example"],
)
def test_on_the_stand_in(rules, roads):
    output = python(ROOT / "tests/training/devices.py", rules, *roads).stdout
    assert [road for road in roads if f"ran {road}" not in output] == []
