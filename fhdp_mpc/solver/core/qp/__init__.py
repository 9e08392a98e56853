"""The quadratic subproblem of an iteration: by stage within a box, or whole with constraints."""
