"""scikit-learn's searches and cross-validation. Their own code runs, with a `Parallel` of ours for the fits."""
