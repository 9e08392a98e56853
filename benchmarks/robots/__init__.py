"""Robots of example-robot-data, beside Crocoddyl and Pinocchio."""
