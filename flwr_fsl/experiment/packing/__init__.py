"""Many simulated clients on each SuperNode: their messages travel together, in packs."""
