"""From a request to gains and a verdict. `designer` is the way in, and only `semidefinite` imports the solver."""
