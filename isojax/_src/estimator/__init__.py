"""The scikit-learn estimator. Read `estimator` first. Only this folder imports scikit-learn."""
