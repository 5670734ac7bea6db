"""Model selection: many candidates on many folds, sharing their work."""
