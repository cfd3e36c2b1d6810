"""The experiments of the paper, and two more. Run each with `python -m experiments.NAME`."""
