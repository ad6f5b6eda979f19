#!/usr/bin/env python3
"""What adopting Keystrata costs to build. Run it through scripts/bench; it measures what is committed."""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
FIRST_RELEASE = "438e03d"
# One build is too short to average out a shared machine.
BUILD_ROUNDS = 5


class Cost(NamedTuple):
    processor: float
    elapsed: float


def cargo(folder: Path, *arguments: str | Path) -> str:
    variables = os.environ | {"CARGO_TARGET_DIR": str(folder / "target"), "PATH": f"{os.environ['PATH']}:{folder}/bin"}
    return subprocess.run(["cargo", *arguments], cwd=folder, env=variables, check=True, stdout=subprocess.PIPE, text=True).stdout


def from_nothing(folder: Path, *arguments: str | Path) -> Cost:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    shutil.rmtree(folder / "target", ignore_errors=True)
    before, started = used(), time.monotonic()
    cargo(folder, *arguments, "--quiet")
    return Cost(used() - before, time.monotonic() - started)


def verdict(target: str, ratio: float, most: float) -> None:
    print(f"  {'met   ' if ratio <= most else 'MISSED'} {target}: {ratio:.3f}, at most {most:.3f}", flush=True)


def show_ratio(target: str, ratio: float) -> None:
    print(f"         {target}: {ratio:.3f}", flush=True)


def program_with(name: str, dependency: str, scratch: Path) -> Path:
    """An empty program that has the library, and serde's derive for its own types."""
    folder = scratch / name
    (folder / "src").mkdir(parents=True)
    (folder / "src/main.rs").write_text("fn main() {}\n")
    serde = 'serde = { version = "1", features = ["derive"] }'
    (folder / "Cargo.toml").write_text(f'[package]\nname = "program"\nedition = "2024"\n[dependencies]\n{serde}\n{name} = {dependency}\n')
    shutil.copy(ROOT / "Cargo.lock", folder)
    cargo(folder, "fetch", "--quiet")
    return folder


def summary(program: Path, costs: tuple[Cost, ...]) -> Cost:
    listed = cargo(program, "tree", "--quiet", "--edges", "normal,build", "--prefix", "none")
    crates = len(set(re.findall(r"(?m)^\S+ v\S+", listed))) - 1
    cost = Cost(median(cost.processor for cost in costs), median(cost.elapsed for cost in costs))
    print(f"cargo build  {program.name:<10} {crates} crates, {cost.processor:.0f} s of processor time, {cost.elapsed:.0f} s in all", flush=True)
    return cost


def build(scratch: Path) -> None:
    programs = [
        program_with("keystrata", f'{{ git = "{ROOT.as_uri()}" }}', scratch),
        program_with("figment", '{ version = "0.10", features = ["env", "json", "toml", "yaml"] }', scratch),
    ]
    rounds = [[from_nothing(program, "build") for program in programs] for _ in range(BUILD_ROUNDS)]
    ours, theirs = map(summary, programs, zip(*rounds))
    show_ratio("of figment's processor time", ours.processor / theirs.processor)
    show_ratio("of figment's time in all", ours.elapsed / theirs.elapsed)


def checkout(commit: str, folder: Path) -> Path:
    subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    subprocess.run(["git", "checkout", "--quiet", commit], cwd=folder, check=True)
    cargo(folder, "fetch", "--quiet", "--locked")
    return folder


def installed(folder: Path) -> tuple[float, int]:
    cost = from_nothing(folder, "install", "--locked", "--path", "crates/keystrata-cli", "--root", folder)
    size = (folder / "bin/keystrata").stat().st_size
    print(f"cargo install  {folder.name:<8} {cost.processor:.0f} s of processor time, {size / 1e6:.1f} MB", flush=True)
    return cost.processor, size


def install(scratch: Path, baseline: str = FIRST_RELEASE) -> None:
    """Installs both at once, since a shared machine's speed changes a lot from one install to the next."""
    folders = [checkout("HEAD", scratch / "now"), checkout(baseline, scratch / "before")]
    with ProcessPoolExecutor(len(folders)) as pool:
        (seconds, size), (old_seconds, old_size) = pool.map(installed, folders)
    show_ratio("of its processor time", seconds / old_seconds)
    verdict("of its size", size / old_size, 2 / 3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"build": build, "install": install}[sys.argv[1]](Path(scratch), *sys.argv[2:])
