"""On one mesh: the residual of the equations, and solves with their Jacobian."""
