"""Random problems against PIQP and IPOPT: `python -m benchmarks.random_problems`."""
