"""Monte Carlo: the paper's experiment, and strategies on many synthetic markets."""
