"""The paper's experiments, and more. Run each with `python -m experiments.NAME`."""
