"""Writing files so that nothing is lost, and the container that models and checkpoints share."""
