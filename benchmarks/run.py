"""Runs the benchmark's rows, each in a process of its own, so that its peak memory is its own."""

import argparse
import subprocess
import sys

import jax

from benchmarks import accuracy, cold, dirty, gpu, penalized, terms, warm

_IN_PROCESS = warm.ROWS | dirty.ROWS | penalized.ROWS | terms.ROWS | accuracy.ROWS


def _measure(name: str, commit: str | None) -> str:
    if name in gpu.ROWS:
        return gpu.ROWS[name]()
    if name in _IN_PROCESS:
        jax.config.update("jax_enable_x64", True)
        return _IN_PROCESS[name]()
    with cold.trees(commit) as sides:
        return cold.ROWS[name](sides)


def main() -> None:
    epilog = "With --newest before all other arguments, the script uses the newest Python and JAX."
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__, epilog=epilog)
    parser.add_argument("rows", nargs="*", help="By default, all of them.")
    parser.add_argument("--against", metavar="COMMIT", help="Time an earlier commit in turn.")
    parser.add_argument("--gpu", action="store_true", help="Time a GPU, and fail if there is none.")
    flags = parser.parse_args()
    rows = [*cold.ROWS] if flags.against else [*_IN_PROCESS, *cold.ROWS]
    rows = [*gpu.ROWS] if flags.gpu else rows
    if unknown := set(flags.rows) - set(rows):
        parser.error(f"There is no row {', '.join(unknown)}. The rows are {', '.join(rows)}.")
    if len(flags.rows) == 1:
        print(f"{flags.rows[0]}: {_measure(flags.rows[0], flags.against)}", flush=True)
        return
    command = [sys.executable, "-m", "benchmarks.run"]
    command += ["--against", flags.against] if flags.against else []
    command += ["--gpu"] if flags.gpu else []
    runs = [subprocess.run([*command, name], check=False) for name in flags.rows or rows]
    sys.exit(max(abs(run.returncode) for run in runs))


if __name__ == "__main__":
    main()
