"""What users state: the model, its costs and its parameters."""
