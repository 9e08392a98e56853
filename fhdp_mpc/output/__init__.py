"""Writing files, figures and text, for every part of the package."""
