"""`patchpro fit`, `validate`, `test` and `predict`, on LightningCLI."""

import argparse
import io
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from pytorch_lightning.cli import (
    LightningArgumentParser,
    LightningCLI,
    LRSchedulerCallable,
    OptimizerCallable,
)

from ..base.adapter import picked
from ..data.files import read_bytes, read_text
from ..serving.result import Result
from ..serving.storage.files import Directory
from ..synthesis.ranks import Ranks
from ..training.standalone import PatchRepairModule, RepairDataModule, WeightRepairModule

MAX_CONFIG_BYTES = 2**24
NOT_THE_USERS_CONCERN = (
    "LightningCLI's args parameter is intended",
    r"\s*Dump of a value that does not round-trip: a tuple",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
    "The 'predict_dataloader' does not have many workers",
)


class _Saving(LightningCLI):
    """Saves the result of a fit, however that ends."""

    def fit(self, **arguments: Any) -> None:
        self.model.announces_verdict = False  # `_save` does
        try:
            self.trainer.fit(**arguments)
        except SystemExit:
            if self.trainer.interrupted:
                self._save()  # Ctrl-C: what is proved so far is still true
            raise
        self._save()

    def _result(self) -> Result | None:
        """None if the fit has not got far enough to have one."""
        raise NotImplementedError

    def _folder(self, default: str) -> str:
        logs = self.trainer.loggers[0].log_dir if self.trainer.loggers else None
        inside_logs = Directory(logs or self.trainer.default_root_dir) / default
        return self.config[self.subcommand].output or inside_logs

    def _save(self) -> None:
        if self.trainer.is_global_zero and (result := self._result()) is not None:
            result.save(folder := self._folder("repair"))
            print(f"{result.summary()}\nSaved the repair in {folder}")


class _Cli(_Saving):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--repair", type=str | None, help="A saved repair to evaluate, or to add regions to."
        )
        _add_folder_arguments(parser)
        # Lightning's own versions of these two ask for the parameters before the regions are found.
        parser.add_argument(
            "--optimizer", type=OptimizerCallable | None, help="As --model.optimizer."
        )
        parser.add_argument(
            "--lr_scheduler", type=LRSchedulerCallable | None, help="As --model.lr_scheduler."
        )

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        for short, name in (("repair", "start_from"), ("optimizer",) * 2, ("lr_scheduler",) * 2):
            config.model[name] = config[short] or config.model[name]
        if self.subcommand != "fit" and not (config.model.start_from or config.ckpt_path):
            raise ValueError(
                f"{self.subcommand} needs a repair: pass --repair DIR or --ckpt_path FILE."
            )
        is_local = config.ckpt_path not in (None, "last", "best") and "://" not in str(
            config.ckpt_path
        )
        if is_local and not Path(config.ckpt_path).is_file():
            raise FileNotFoundError(f"The checkpoint {config.ckpt_path} does not exist.")
        if self.subcommand == "fit" and config.output:
            Directory(config.output).check_writable(overwrite=config.overwrite)
        if "verbose" in config:
            config.verbose = False  # the module prints base and repaired side by side

    def predict(self, **arguments: Any) -> None:
        batches: Any = self.trainer.predict(**{**arguments, "return_predictions": True}) or []
        key = self.model.repaired.record().repair.base.key
        batches = [b if isinstance(b, torch.Tensor) else picked(b, key) for b in batches]
        shares = Ranks.of(self.trainer).gather([row for batch in batches for row in batch.cpu()])
        if self.trainer.is_global_zero:  # rank r got rows r, r + ranks, ...
            rows = [shares[k % len(shares)][k // len(shares)] for k in range(sum(map(len, shares)))]
            buffer, folder = io.BytesIO(), Directory(self._folder(""))
            np.save(buffer, torch.stack(rows).numpy())
            folder.write({"predictions.npy": buffer.getvalue()})
            print(f"Wrote {folder / 'predictions.npy'}")

    def _result(self) -> Result | None:
        return (
            self.model.repaired if self.model.has_started or not self.trainer.interrupted else None
        )


class _WeightsCli(_Saving):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        _add_folder_arguments(parser)

    def before_instantiate_classes(self) -> None:
        config = self.config[self.subcommand]
        if self.subcommand != "fit" or not config.output:
            raise ValueError("--weights goes with fit, and needs --output DIR.")
        Directory(config.output).check_writable(overwrite=config.overwrite)

    def _result(self) -> Result | None:
        return self.model._result if self.model.run.progress.started else None


def _add_folder_arguments(parser: LightningArgumentParser) -> None:
    parser.add_argument(
        "--output",
        type=str | None,
        help="The folder for fit's repair or predict's outputs. Default: in the log folder.",
    )
    for name, meaning in (
        ("--overwrite", "Replace a repair in that folder."),
        ("--strict", "Let fit exit 1 if a property is not proved."),
    ):
        parser.add_argument(name, type=bool, nargs="?", const=True, default=False, help=meaning)


def run_stage(arguments: list[str]) -> int:
    arguments = _with_decoded_configs(arguments)
    for noise in NOT_THE_USERS_CONCERN:
        warnings.filterwarnings("ignore", noise)
    kind: Any = partial(_Cli, PatchRepairModule, RepairDataModule)
    if "--weights" in arguments:
        kind = partial(_WeightsCli, WeightRepairModule)
    try:
        cli = kind(
            args=[argument for argument in arguments if argument != "--weights"],
            seed_everything_default=0,
            trainer_defaults={"enable_model_summary": False, "max_epochs": -1},
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "patchpro", "parser_mode": "omegaconf", "exit_on_error": False},
            load_from_checkpoint_support=False,
            auto_configure_optimizers=False,
        )
    except argparse.ArgumentError as error:
        raise ValueError(" ".join(str(error).split())) from error
    is_strict = cli.subcommand == "fit" and cli.config["fit"].strict
    return int(is_strict and not cli.model.certificate.proved.all())


def _with_decoded_configs(arguments: list[str]) -> list[str]:
    """Hand over a config that is not plain ASCII as text, or the parser would go by the locale."""
    arguments = [
        p for a in arguments for p in (a.split("=", 1) if a.startswith("--config=") else [a])
    ]
    for position, path in enumerate(arguments[1:], 1):
        if arguments[position - 1] in ("-c", "--config"):
            text = read_text(path, MAX_CONFIG_BYTES)
            if not text.isascii() or text.encode() != read_bytes(path, MAX_CONFIG_BYTES):
                arguments[position] = _escaped(text, path)
    return arguments


def _escaped(text: str, path: str) -> str:
    """The same YAML in ASCII: the parser first tries it as a file name, which must encode."""
    try:
        return yaml.serialize_all(yaml.compose_all(text, yaml.SafeLoader))
    except yaml.YAMLError as error:
        raise ValueError(f"Cannot read {path}: {' '.join(str(error).split())}") from error
