"""The solvers whose cost is linear in the rows: linear, low-rank and online."""
