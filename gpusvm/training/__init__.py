"""Data and settings in, a model out."""
