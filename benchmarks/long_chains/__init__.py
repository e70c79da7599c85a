"""Long coupled chains, drawn at random, whose steady state is known at any length."""
