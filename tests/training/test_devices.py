"""The roads in devices.py, on the stand-in under CUDA's rules and MPS's, and on a real GPU."""

import pytest
import torch

from tests.helpers import ROOT, python

REAL = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else ""
ROADS = [
    "fit_save_export_report",
    "resume",
    "search_test_and_allocate",
    "checking",
    "guards",
    "filters",
    "tables",
    "weights",
    "examples_and_wide_regions",
    "predict_from_a_repair_with_protected_inputs",
    "other_models",
    "a_module_that_reads_its_device",
]


@pytest.mark.skipif(
    not torch.__version__.startswith("2.14"), reason="the stand-in uses private API of PyTorch 2.14"
)
@pytest.mark.parametrize(
    ("rules", "roads"),
    [
        ("cuda", ROADS[1:]),
        ("mps", [ROADS[0], "guards", "filters"]),
        ("cuda", ["the_example_project"]),
    ],
    ids=["cuda", "mps", "example"],
)
def test_on_the_stand_in(rules, roads):
    output = python(ROOT / "tests/training/devices.py", rules, *roads).stdout
    assert [road for road in roads if f"ran {road}" not in output] == []


@pytest.mark.gpu
@pytest.mark.skipif(not REAL, reason="there is no CUDA or MPS device")
@pytest.mark.parametrize("road", [*ROADS, "the_example_project"])
def test_on_a_real_device(road, monkeypatch):
    monkeypatch.setenv("PATCHPRO_DEVICE", REAL)
    assert f"ran {road}" in python(ROOT / "tests/training/devices.py", REAL, road).stdout
