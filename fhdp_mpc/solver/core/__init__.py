"""The solver's inner loops. They never run as Python: `translation` turns them into LLVM text."""
