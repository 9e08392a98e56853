"""The receding horizon: one control step, and all that it does around the optimiser."""
