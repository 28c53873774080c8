"""Where to run the simulator next: `proposal.propose` follows one of `strategies.STRATEGIES`."""
