"""The `patchpro` command. PyTorch is imported only once the arguments are known to need it."""

import argparse
import os
import sys
from collections.abc import Sequence

from ..terminal import printable

BAD_INPUT, INTERRUPTED = 2, 130

STAGES = {
    "fit": "train patches, from a LightningCLI config",
    "validate": "measure a repair: what is proved, fixed and lost",
    "test": "attack a repair, and compare it with the base",
    "predict": "run a repair on the test data",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 1 if something is unproved or does not hold, 2 on bad input."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        if arguments and arguments[0] in STAGES:
            from .stages import run_stage

            return run_stage(arguments)
        parsed = _parser().parse_args(arguments)
        from . import files

        return getattr(files, parsed.command)(parsed)
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError, ImportError, argparse.ArgumentError) as error:
        if os.environ.get("PATCHPRO_TRACEBACK"):
            raise
        message = str(error)
        for argument in arguments:  # a line break in a file's name must not start a line
            message = message.replace(argument, printable(argument))
        print("patchpro: error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
        return BAD_INPUT


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="patchpro", description="Repair a neural network, with a proof."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    repair = commands.add_parser(
        "repair", help="repair an ONNX or NNet network for VNN-LIB properties"
    )
    check = commands.add_parser("check", help="say whether a network meets its properties as it is")
    for command in (repair, check):
        command.add_argument("network", help=".onnx, .onnx.gz or .nnet")
        command.add_argument(
            "properties",
            nargs="+",
            metavar="property",
            help=".vnnlib, .vnnlib.gz or a saved repair's folder",
        )
        command.add_argument(
            "--repair-output", metavar="NAME", help="the one tensor that the properties are about"
        )
    check.add_argument("--timeout", type=float, default=60, metavar="S", help="default: 60 seconds")
    check.add_argument("--result", metavar="FILE", help="write VNN-COMP's result file")
    repair.add_argument(
        "--no-fallback", action="store_true", help="prove by the paper's patches or not at all"
    )
    repair.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="gets the saved repair and repaired.onnx",
    )
    repair.add_argument(
        "--overwrite", "--force", action="store_true", help="write into a folder that is not empty"
    )
    repair.add_argument(
        "--static",
        action="store_true",
        default=None,
        help="write repaired.onnx with no control flow, whatever it costs",
    )
    repair.add_argument(
        "--dose", choices=["minimal", "full"], default="minimal", help="default: minimal"
    )
    repair.add_argument(
        "--feature-layer",
        metavar="NODE",
        help="put the patch behind this node's input; auto is the last linear node",
    )
    repair.add_argument(
        "--drop-softmax",
        action="store_true",
        help="leave out a final softmax, and repair the logits",
    )
    repair.add_argument(
        "--patch-widths",
        type=int,
        nargs="+",
        default=[],
        metavar="N",
        help="hidden widths; default: a linear patch",
    )
    for name, default, meaning in (
        ("--max-iterations", 25, "rounds of bisection"),
        ("--epochs-per-iteration", 10, "training steps per round"),
        ("--max-splits", 800, "boxes bisected per round"),
    ):
        repair.add_argument(
            name, type=int, default=default, metavar="N", help=f"{meaning}; default: {default}"
        )
    verify = commands.add_parser("verify", help="prove a saved repair again, from its folder alone")
    verify.add_argument("folder", metavar="DIR")
    report = commands.add_parser("report", help="write DIR/report.html for a saved repair")
    report.add_argument("folder", metavar="DIR")
    report.add_argument("--data", metavar="FILE", help="your inputs, as .npy, .npz or .csv")
    for command in (repair, verify, check):
        command.add_argument("--json", action="store_true", help="print the result as JSON")
    for name, meaning in STAGES.items():
        commands.add_parser(name, help=meaning)
    return parser
