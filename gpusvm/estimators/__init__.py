"""The scikit-learn classes. They check input and present results; `training` does the work."""
