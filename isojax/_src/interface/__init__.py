"""What every public function shares: checks, warnings, and `Solution`. Read `solution` first.

`solution.is_within` is the one rule for convergence.
"""
