"""A repair of the weights while it trains. The best weights that were checked are the result."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...serving.change import Decisions, HeldBack
from ...serving.storage.folder import FORMAT_VERSION, check_version
from ...serving.weights import RepairedWeights
from ...terminal import Bar
from ...verification.verifier import SURE_EFFORT
from ..options import Schedule
from ..ranks import Ranks
from .annealing import Annealing
from .changes import WeightChange, whiten
from .job import Checked, Job
from .least_change import LeastChange
from .lessons import MOST_STEPS
from .penalty import Penalty
from .solver import STEPS, Progress, Rank, Solver, Step

IDENTITY = ("model", "properties", "layers", "decision", "generalize", "output")


class WeightTraining(nn.Module):
    """Its parameters are the changes of the weights.

    Attributes:
        best: The best weights that were checked, with their `best_rank` and `best_effort`.
        decisions: The result's, on the rows that were held back.
    """

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job, self.distance, values = job, job.distance, job.trainable.values()
        self.changes = nn.ModuleList(WeightChange(value, job.generalizes) for value in values)
        if not job.is_solvable:  # the least change whitens only once it has a step to take
            whiten(
                self.changes,
                values,
                job.on_features,
                job.distance,
                job.tail.work,
                not job.is_structural,
            )
        progress = Progress(
            solver="least change"
            if job.is_solvable
            else "annealing"
            if job.is_structural
            else "penalty"
        )
        progress.lessons = MOST_STEPS * job.generalizes
        self.solver, self.ranks = self._solver_for(progress), Ranks()
        self.best, self.best_effort = values, SURE_EFFORT
        self.best_rank = Rank(len(job.specification) + 1, 0, math.inf)
        self.decisions: Decisions | None = None
        self._best: Checked | None = None
        self._result: RepairedWeights | None = None

    @property
    def progress(self) -> Progress:
        return self.solver.progress

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), betas=(0.9, 0.95), eps=1e-12)

    def prepare_step(self, optimizer: torch.optim.Optimizer, schedule: Schedule) -> None:
        optimizer.param_groups[0]["lr"] = self.solver.rate(schedule)
        for step in self.parameters():
            if step.grad is not None:  # a bound that overflowed has no gradient to give
                step.grad.nan_to_num_(0, 0, 0)

    def step(self) -> Step:
        self.progress.steps, self._result = self.progress.steps + 1, None
        step = self.solver.step(self.progress.steps * self.ranks.size + self.ranks.rank)
        unused = sum(own.sum() for own in self.parameters()) * 0  # DDP waits for them all
        return step._replace(loss=step.loss + unused)

    def begin(self, ranks: Ranks) -> None:
        """A network that already holds needs no training."""
        self.ranks, progress = ranks, self.progress
        if not progress.started and ranks.rank == 0:
            progress.finished, progress.started = self.solver.begin(self._check), True
        self._agree()

    def refine(self, schedule: Schedule) -> bool:
        """Close one epoch, and say whether training is over. One rank decides for all."""
        if self.ranks.rank == 0 and not self.progress.finished:
            self.solver.end_epoch(schedule, self._check, lambda: self.best_rank)
        self._agree()
        return self.progress.finished

    def give_up_unchecked(self) -> None:
        """After Ctrl-C, the result is the best that was checked, with no wait for another."""
        self.progress.checked_at = self.progress.steps

    def result(self) -> RepairedWeights:
        """It follows from the state alone, so a checkpoint gives what the fit reported: the better
        of the best weights, and the last if something other than the schedule ended training."""
        if self._result is None:
            job, weights = self.job, self.best
            if self._best is None:  # they come from a checkpoint or another process
                self._best = job.checked(weights, self.best_effort)
            checked = self._best
            if self.progress.checked_at != self.progress.steps:
                last = job.checked(candidate := self.solver.candidate(), 1.0)
                if self._rank_of(last, candidate) < self._rank_of(checked, weights):
                    checked, weights = last, candidate
            change, self.decisions = self.distance.change(job.on_features(weights))
            held_back = None if self.decisions is None else HeldBack.of(self.decisions)
            self._result = RepairedWeights(
                checked.model, job.target, job.specification, checked.certificate, change, held_back
            )
            self._result.has_spare_layers = bool(job.spare_layers)
        return self._result

    def show(self, bar: Bar) -> None:
        total, note = len(self.job.specification), f"iteration {self.progress.iteration + 1}"
        bar.show("properties proved", max(0, total - self.best_rank.unproved), total, note)

    def _solver_for(self, progress: Progress) -> Solver:
        kind = {"penalty": Penalty, "least change": LeastChange, "annealing": Annealing}[
            progress.solver
        ]
        return kind(self.job, self.changes, progress)

    def _rank_of(self, checked: Checked, weights: list[Tensor]) -> Rank:
        status, found = checked.certificate.status, checked.certificate.counterexamples
        return Rank(status.count("unproved"), len(found), self.solver.distance(weights))

    def _check(self, weights: list[Tensor], effort: float) -> tuple[Rank, Checked]:
        checked = self.job.checked(weights, effort)
        if not checked.certificate and self.best_rank.distance == math.inf and self.progress.steps:
            self._keep(self.job.checked(self.best, effort), self.best, effort)  # it may be better
        return self._keep(checked, weights, effort), checked

    def _keep(self, checked: Checked, weights: list[Tensor], effort: float) -> Rank:
        rank = self._rank_of(checked, weights)
        if rank < self.best_rank:
            self.best, self.best_rank, self.best_effort = weights, rank, effort
            self._best, self._result = checked._replace(verifier=None), None  # type: ignore[arg-type]
        return rank

    def _agree(self) -> None:
        if self.ranks.size > 1:
            own = self.get_extra_state(), [step.detach().cpu() for step in self.parameters()]
            state, steps = self.ranks.gather(own if self.ranks.rank == 0 else None)[0]  # type: ignore[misc]
            if self.ranks.rank:
                self.set_extra_state(state)
                for step, first in zip(self.parameters(), steps):
                    step.data.copy_(first)

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "identity": self.job.identity,
            "progress": asdict(self.progress),
            "best": [weight.cpu() for weight in self.best],
            "best_rank": list(self.best_rank),
            "best_effort": self.best_effort,
            "evidence": [part.cpu() for part in self.solver.state()],
        }

    def set_extra_state(self, state: Any) -> None:
        check_version(state.get("format_version"), "The checkpoint")
        progress, is_older = Progress(**state["progress"]), state["format_version"] < 4
        # Before format 4, single inputs were regions. The result is checked again in any case.
        has_points = is_older and self.job.example_kind is not None
        for what, ours, theirs in zip(IDENTITY, self.job.identity, state["identity"]):
            if ours != theirs and not (has_points and what == "properties"):
                raise ValueError(
                    f"The checkpoint was made with other arguments: check {what}. Pass the same "
                    "ones, or start anew."
                )
        if is_older and progress.finished:
            progress.checked_at = progress.steps
        if progress.solver == self.progress.solver:
            self.solver.progress = progress
        else:
            self.solver = self._solver_for(progress)
        if not has_points:
            self.solver.restore(state["evidence"])
        self.best = [weight.to(self.distance.unit.device) for weight in state["best"]]
        self.best_rank = Rank(*state["best_rank"])
        self.best_effort, self._best, self._result = (
            state.get("best_effort", SURE_EFFORT),
            None,
            None,
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        """Follow moves and ignore casts: the weights are float32 at any `Trainer` precision."""
        device = fn(self.distance.unit.new_empty(0)).device
        if device != self.distance.unit.device:
            self.job.to(device)
            self.solver.restore(self.solver.state())
            self.best = [weight.to(device) for weight in self.best]
        return super()._apply(lambda tensor: tensor.to(device))


@torch.inference_mode(False)
def solve(run: WeightTraining, schedule: Schedule, ranks: Ranks, bar: Bar) -> RepairedWeights:
    """A whole fit without a `Trainer`: for the command line, and inside someone else's fit."""
    run.begin(ranks)
    optimizer = run.optimizer()
    while not run.progress.finished:
        run.show(bar)
        for _ in range(STEPS):
            optimizer.zero_grad()
            with torch.enable_grad():
                run.step().loss.backward()
            for step in run.parameters():
                ranks.sum(step.grad).div_(ranks.size)  # type: ignore[arg-type]
            run.prepare_step(optimizer, schedule)
            optimizer.step()
        run.refine(schedule)
    bar.close()
    run.ranks = Ranks()
    return run.result()
