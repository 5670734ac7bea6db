"""The one solver. It knows quadratic programs and a backend's interface, and nothing of SVMs or data."""
