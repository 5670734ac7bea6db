"""scikit-learn's searches, on `gpusvm.selection`."""
