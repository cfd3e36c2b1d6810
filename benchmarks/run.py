"""Runs the benchmark's rows, each in a process of its own, so that its peak memory is its own."""

import subprocess
import sys

import jax

from benchmarks import cold, dirty, warm

ROWS = warm.ROWS | dirty.ROWS | cold.ROWS


def main(names: list[str]) -> None:
    if unknown := set(names) - set(ROWS):
        sys.exit(f"There is no row {', '.join(unknown)}. The rows are {', '.join(ROWS)}.")
    if len(names) == 1:
        jax.config.update("jax_enable_x64", True)
        print(f"{names[0]}: {ROWS[names[0]]()}", flush=True)
        return
    command = [sys.executable, "-m", "benchmarks.run"]
    sys.exit(
        max(abs(subprocess.run([*command, name], check=False).returncode) for name in names or ROWS)
    )


if __name__ == "__main__":
    main(sys.argv[1:])
