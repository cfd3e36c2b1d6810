"""scikit-learn and optax. Read `estimator` first. Only this folder imports scikit-learn."""
