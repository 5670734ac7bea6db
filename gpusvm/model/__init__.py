"""The fitted model, and prediction: rows in; decision values, labels and probabilities out."""

from gpusvm.model.fitted import CLASSIFIERS, FORMS, REGRESSORS, Certificate, Model, class_pairs, pair_of_line

__all__ = ["CLASSIFIERS", "FORMS", "REGRESSORS", "Certificate", "Model", "class_pairs", "pair_of_line"]
