"""The parts of `SafetyFilter`."""
