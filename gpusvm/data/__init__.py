"""The one door: X is checked and becomes a matrix here, and from then on only travels down."""
