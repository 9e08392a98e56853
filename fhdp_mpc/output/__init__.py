"""Writing files and figures, for every part of the package that saves one."""
