"""All roles in one process with no Flower, for the audit, the tests and the paper's round."""
