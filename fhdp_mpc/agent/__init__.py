"""The receding horizon: warm starts, restarts and estimation."""
