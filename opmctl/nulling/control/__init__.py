"""From the error in each term to the voltage on each output."""
