"""Steps for the paper's update with many unknowns and random directions, from the trace of the Hessian."""
