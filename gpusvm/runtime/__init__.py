"""What every layer stands on: compilation, vector instructions, threads and the machine's limits."""
