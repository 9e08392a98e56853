"""What learning needs of the core. It has entry points of its own, which exports leave out."""
