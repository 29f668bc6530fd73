"""`flwr-fsl client`: a node that runs only the ClientApp that its operator installed."""
