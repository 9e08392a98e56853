"""What makes a Newton iteration converge from afar, and what says that it has."""
