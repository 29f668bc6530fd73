"""FSL in Flower. Here is what `server` and `node` share: their messages, and Grids."""
