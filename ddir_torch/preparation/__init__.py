"""From what an instrument records to what an operator and the solver take."""
