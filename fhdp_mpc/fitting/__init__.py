"""`fit`: the parameters of a model, from a log of controls and readings."""
