"""Moving an ensemble from one cycle to the next: inputs, workers and failed members."""
