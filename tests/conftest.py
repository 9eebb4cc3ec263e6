import logging
import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "fresh", settings.get_profile("quick"), derandomize=False, print_blob=True
)
settings.load_profile("fresh" if os.environ.get("PATCHPRO_FRESH_SEEDS") else "quick")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MNIST_DIR", raising=False)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    if "PATCHPRO_DATA" not in os.environ:
        pytest.skip("PATCHPRO_DATA does not name the folder of public networks and data")
    return Path(os.environ["PATCHPRO_DATA"])
