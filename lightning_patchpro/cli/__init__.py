"""The `patchpro` command. PyTorch is imported only once the arguments are known to need it."""

import argparse
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress

from ..data.files import is_file, locate, open_file
from ..terminal import printable

BAD_INPUT, INTERRUPTED = 2, 130
RESULTS = (b"sat", b"unsat", b"timeout", b"unknown")

STAGES = {
    "fit": "train patches, or with --weights new weights, from a LightningCLI config",
    "validate": "measure a repair: what is proved, fixed and lost",
    "test": "attack a repair, and compare it with the base",
    "predict": "run a repair on the test data",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 1 if something is unproved or does not hold, 2 on any error."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    try:
        if arguments and arguments[0] in STAGES:
            from .stages import run_stage

            return run_stage(arguments)
        _remove_earlier_result(arguments)
        parsed = _parser().parse_args(arguments)
        from . import files

        return getattr(files, parsed.command)(parsed)
    except KeyboardInterrupt:
        return INTERRUPTED
    except SystemExit as stop:  # a library's own way out
        if stop.code in (None, 0, BAD_INPUT) or (isinstance(stop.code, int) and stop.code > 128):
            raise
        if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning exits 1 after Ctrl-C
            raise SystemExit(INTERRUPTED) from None
        return _failed(stop, arguments)
    except Exception as error:  # left to Python, it would exit 1, which is a verdict
        return _failed(error, arguments)


def _failed(error: BaseException, arguments: list[str]) -> int:
    with suppress(OSError, MemoryError):
        if os.environ.get("PATCHPRO_TRACEBACK"):
            traceback.print_exception(error)
        message = str(error)
        if isinstance(error, MemoryError):
            message = f"out of memory. {message}".strip()
        elif not isinstance(error, ValueError | OSError | ImportError | argparse.ArgumentError):
            message = f"{type(error).__name__}: {message}\nPATCHPRO_TRACEBACK=1 shows where."
        for argument in arguments:  # a line break in a file's name must not start a line
            message = message.replace(argument, printable(argument))
        print("patchpro: error:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    return BAD_INPUT


def _remove_earlier_result(arguments: list[str]) -> None:
    """Before anything can fail, the parsing of the other arguments included. Only a file that
    starts with a verdict goes, as a slip may have put an input's name after `--result`."""
    if arguments[:1] != ["check"] or {"-h", "--help"} & set(arguments):
        return
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--result", nargs="?")
    path = parser.parse_known_args(arguments)[0].result
    if path and is_file(path):
        with open_file(path) as file:
            is_result = file.read(16).partition(b"\n")[0].strip() in RESULTS
        if is_result:
            remote, place = locate(path)
            (remote.rm_file if remote else os.unlink)(place)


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
    plain = repair.add_argument_group("new weights in place of patches")
    plain.add_argument(
        "--weights", action="store_true", help="keep the network's nodes, and change its weights"
    )
    plain.add_argument(
        "--data", metavar="FILE", help="inputs on which outputs should stay: .npy, .npz or .csv"
    )
    plain.add_argument(
        "--decision", choices=["argmax", "argmin"], help="keep these decisions, not the outputs"
    )
    plain.add_argument("--layers", nargs="+", metavar="NODE", help="change only these nodes")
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
