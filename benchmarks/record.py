"""Results on disk, so that a run resumes where it stopped."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from lightning_patchpro.serving.storage.files import write_file

RESULTS = Path(__file__).parent / "results"
Row = dict[str, Any]


class Record:
    """Tables of rows in `results/NAME.json`, and the same in `results/NAME.md`."""

    def __init__(self, name: str) -> None:
        self.path = RESULTS / f"{name}.json"
        stored = json.loads(self.path.read_text()) if self.path.exists() else {}
        self.tables: dict[str, dict[str, Row]] = stored.get("tables", {})
        self.changed: set[str] = set()
        if stored and stored["hardware"] != hardware():
            raise SystemExit(f"{self.path} is from other hardware. Move it away first.")

    def row(self, table: str, key: str, measure: Callable[..., Row], *arguments: Any) -> Row:
        """The stored row, or else a newly measured one."""
        rows = self.tables.setdefault(table, {})
        self.changed.add(table)
        if key not in rows:
            rows[key] = measure(*arguments)
            print(table, key, rows[key], flush=True)
            self.save()
        return rows[key]

    def summary(self, table: str, rows: dict[str, Row]) -> None:
        self.tables[table] = rows
        self.changed.add(table)
        self.save()

    def save(self) -> None:
        """Merge, so that different parts may run at the same time."""
        stored = json.loads(self.path.read_text())["tables"] if self.path.exists() else {}
        self.tables = {
            **self.tables,
            **stored,
            **{name: self.tables[name] for name in self.changed},
        }
        content = {"hardware": hardware(), "tables": self.tables}
        write_file(self.path, json.dumps(content, indent=1).encode())
        sections = [f"## {name}\n\n{markdown(rows)}" for name, rows in self.tables.items()]
        write_file(self.path.with_suffix(".md"), "\n\n".join([hardware(), *sections, ""]).encode())


def run(name: str, description: str | None, parts: dict[str, Callable[[Record], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--again", action="store_true", help="forget these parts' results first")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)}")
    record = Record(name)
    for part in arguments.parts or parts:
        if arguments.again:
            for table in [table for table in record.tables if table.split(":")[0] == part]:
                record.summary(table, {})
        parts[part](record)
    print(f"Wrote {record.path} and {record.path.with_suffix('.md').name}")


def markdown(rows: dict[str, Row]) -> str:
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [["", *columns], ["---"] * (len(columns) + 1)]
    lines += [[key, *(_cell(row.get(column)) for column in columns)] for key, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "-" if value is None else str(value)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    cpu = names[0].partition(": ")[2] if names else platform.processor()
    return f"{cpu}, {os.cpu_count()} cores, PyTorch {torch.__version__} on the CPU"


def isolated(measure: Callable[..., Row], *arguments: Any) -> Row:
    """Measure in a new process, and add that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, measure, *arguments).result()


def _with_peak(measure: Callable[..., Row], *arguments: Any) -> Row:
    row = measure(*arguments)
    return {"peak GB": peak_gb(), **row}


def peak_gb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would inherit the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def medians(*calls: Callable[[], Any], repeats: int = 5) -> list[float]:
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(repeats + 1):
        for call, taken in zip(calls, times):
            start = time.perf_counter()
            call()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]
