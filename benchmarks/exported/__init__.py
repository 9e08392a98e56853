"""Exported controllers: against the agent, beside acados, and on emulated processors."""
