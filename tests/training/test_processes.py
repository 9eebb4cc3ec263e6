"""Real gloo processes on this machine."""

import json
from pathlib import Path

import pytest
import torch

from lightning_patchpro import PatchRepairModule
from tests.helpers import fit, python, trainer
from tests.training.processes import outcome, task


def start(*arguments, **options):
    return python("-m", "tests.training.processes", *arguments, **options)


def test_two_processes_give_what_one_gives():
    start("compare")
    for count in (1, 7, 100, "found"):
        alone = outcome(trainer(), count)
        first, second = (json.loads(Path(f"{count}-{rank}.json").read_text()) for rank in (0, 1))
        assert first == second
        assert (
            first["status"]
            == list(alone["status"])
            == ["proved"] * (20 if count == "found" else count)
        )
        assert count == "found" or first["boxes"][-1] > 1
        for stage in ("test", "validate"):
            assert first[stage] == pytest.approx(alone[stage])
    assert Path("repair/repair.json").is_file()


def test_ranks_that_differ_share_no_verdicts():
    assert start("differ").stdout.count("all agreed") == 2


def test_weight_repair_and_attached_guards_on_two_processes():
    assert start("weights_and_guards").stdout.count("all agreed") == 2


def test_the_parent_of_ddp_spawn_gets_the_whole_repair():
    start("spawn")
    parent = json.loads(Path("parent.json").read_text())
    assert parent["proved"] == 7 == fit(*task(7)[:2]).certificate.proved.sum()


def test_a_killed_fit_resumes_on_any_number_of_ranks():
    assert start("kill", check=False).returncode == -9
    (path,) = Path("checkpoints").glob("*.ckpt")
    state = torch.load(path, weights_only=True)["state_dict"]["_extra_state"]
    assert state["progress"]["iteration"] == 1 and len(state["tensors"]["boxes.path"]) > 7
    module = PatchRepairModule(*task(7)[:2])
    trainer().fit(module, ckpt_path=path)
    assert module.certificate.proved.all()
    assert start("resume", path).stdout.count("resumed and proved") == 2


def test_a_rank_that_fails_ends_the_run_with_its_error():
    done = start("fail", check=False)
    assert done.returncode != 0 and "rank 1 broke" in done.stderr
