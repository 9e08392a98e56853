"""What ties a problem to the observations and actions of an env."""
