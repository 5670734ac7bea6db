"""A model and rows in; decision values, labels and probabilities out."""
