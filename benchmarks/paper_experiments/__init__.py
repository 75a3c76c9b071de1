"""One module for each experiment of the paper, each with TRIALS and run(trials, plot)."""
