"""Who the parties are, and how they keep secrets from the coordinator. It does not use Flower."""
