"""The semidefinite relaxations of the paper's section 5.2. Read `minimize_quadratic` first."""
