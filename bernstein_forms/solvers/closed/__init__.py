"""`gauss` checks the fields that the residual cannot see, by the solves in `fields`."""
