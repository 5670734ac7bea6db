"""Writes wine.csv, a raw table to try things on: the UCI Wine data (Forina et al.) that comes with scikit-learn."""

import csv

from sklearn.datasets import load_wine

wine = load_wine()
with open("wine.csv", "w", newline="") as file:
    table = csv.writer(file)
    table.writerow([*wine.feature_names, "cultivar"])
    table.writerows(
        [*row, ("first", "second", "third")[label]] for row, label in zip(wine.data, wine.target, strict=True)
    )
