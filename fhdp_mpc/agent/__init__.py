"""The agent: it validates, calls the core's step, and unpacks what that gives."""
