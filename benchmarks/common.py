"""What the benchmarks share: options, timing, and results as a table and as JSON."""

import argparse
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch


def parser(description: str, seeds: int | None, cpu_only: bool = False) -> argparse.ArgumentParser:
    """A script that is `cpu_only` refuses a GPU, whose name would stand beside a CPU's times."""
    options, cpu = argparse.ArgumentParser(description=description), torch.device("cpu")
    options.add_argument(
        "--device", type=torch.device, default=cpu, choices=[cpu] if cpu_only else None
    )
    if seeds is not None:
        options.add_argument("--seeds", type=int, default=seeds)
    options.add_argument("--threads", type=int, default=1, help="torch's CPU threads")
    backends = ("auto", "torch", "compiled", *(() if cpu_only else ("triton",)))
    options.add_argument("--backend", choices=backends, default="auto")
    options.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    return options


def contenders(options: argparse.Namespace) -> dict[str, tuple[str, Path | None]]:
    """The back end and the checkout of each, by name."""
    found = {"torch": ("torch", None)}
    if options.device.type == "cpu":
        found["compiled"] = ("compiled", None)
    else:
        found["triton"] = ("triton", None)
    return found | ({"beside": ("auto", options.beside)} if options.beside else {})


def add_beside(options: argparse.ArgumentParser) -> None:
    options.add_argument(
        "--beside",
        type=lambda text: Path(text).resolve(),
        help="another checkout, to time in the same run",
    )


def in_new_process(
    options: argparse.Namespace, command: list[str], checkout: Path | None = None, **changed: object
) -> dict:
    """The JSON that a Python `command` prints last, given the shared options or `changed` ones."""
    shared = {name: getattr(options, name) for name in ("device", "threads", "backend", "output")}
    flags = [f"--{name}={value}" for name, value in (shared | changed).items()]
    path = {"PYTHONPATH": str(checkout)} if checkout else {}
    printed = subprocess.check_output([sys.executable, *command, *flags], env=os.environ | path)
    return json.loads(printed.splitlines()[-1])


def peak_memory(device: torch.device) -> float:
    """In GiB: on CUDA since the last `Bench.add`, on a CPU since the process did."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**30
    if sys.platform == "linux":
        # `ru_maxrss` would start from the peak of the process that launched this one.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


class Bench:
    """Collects rows, prints each as it comes, and keeps `name`.json up to date."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        torch.set_num_threads(options.threads)
        options.output.mkdir(parents=True, exist_ok=True)
        self.device, self.path, self.rows = options.device, options.output / f"{name}.json", []
        self.options, cuda = options, self.device.type == "cuda"
        self.setting = {
            "device": torch.cuda.get_device_name(self.device) if cuda else platform.machine(),
            "threads": options.threads,
            "backend": options.backend,
            "torch": torch.__version__,
        }

    def prepared(self, model):
        """The model, on the device and the back end that were asked for."""
        model.to(self.device).backend = self.options.backend
        return model

    def time(self, work: Callable[[], object]) -> tuple[float, object]:
        """Seconds and the result, with the device idle at both ends."""
        cuda = self.device.type == "cuda"
        if cuda:
            torch.cuda.synchronize(self.device)
        started = time.perf_counter()
        result = work()
        if cuda:
            torch.cuda.synchronize(self.device)
        return time.perf_counter() - started, result

    def race(self, *works: Callable[[], object], rounds: int = 5) -> list[float]:
        """Each work's best time. They take turns, so that a slow spell hits all alike."""
        times = [[self.time(work)[0] for work in works] for _ in range(rounds)]
        return [min(column) for column in zip(*times, strict=True)]

    def add(self, **row: object) -> None:
        row = {key: value.item() if torch.is_tensor(value) else value for key, value in row.items()}
        row.setdefault("peak_GiB", peak_memory(self.device))
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
        self.rows.append(row)
        print(
            ", ".join(f"{k}={_cell([v])}" for k, v in row.items() if not isinstance(v, list)),
            flush=True,
        )
        self.path.write_text(json.dumps({**self.setting, "rows": self.rows}, indent=1))

    def table(self, *keys: str) -> None:
        """Print mean ± standard deviation over the rows that agree on `keys`."""
        groups: dict[tuple, list[dict]] = {}
        for row in self.rows:
            groups.setdefault(tuple(row.get(key, "") for key in keys), []).append(row)
        names = [k for row in self.rows for k, v in row.items() if not isinstance(v, list)]
        columns = [name for name in dict.fromkeys(names) if name not in (*keys, "seed")]
        lines = [[*keys, *columns]] + [
            [*map(str, group), *(_cell([row[c] for row in rows if c in row]) for c in columns)]
            for group, rows in groups.items()
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        print()
        for line in lines:
            print(" | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)))


def _cell(values: list) -> str:
    if (
        not values
        or isinstance(values[0], str)
        or (len(values) == 1 and isinstance(values[0], int))
    ):
        return str(values[0]) if values else ""
    mean = sum(values) / len(values)
    if len(values) == 1 or not abs(mean) < 1e100:
        return f"{mean:.4g}"
    return f"{mean:.4g} ± {statistics.stdev(values):.2g}"


def coverage(prediction, truth: torch.Tensor) -> torch.Tensor:
    """The share of `truth` inside the 95% band."""
    low, high = prediction.interval(0.95)
    return ((low <= truth.to(low)) & (truth.to(low) <= high)).double().mean()


def rmse(mean: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    return (mean - truth.to(mean)).square().mean().sqrt()
