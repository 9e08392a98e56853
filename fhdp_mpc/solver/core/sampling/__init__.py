"""The methods that improve a plan by rolling out many noisy copies of it."""
