"""What every public function shares: checks, warnings, padding and `Solution`.

Read `solution` first. Its `is_within` is the one rule for convergence.
"""
