"""Functions of the features, from fitted values. Read `fit_curve` first."""
