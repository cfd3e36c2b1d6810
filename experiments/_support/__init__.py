"""What the experiments share, under a name that a user's own `experiments/` will not hide."""
