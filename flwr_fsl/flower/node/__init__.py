"""The ClientApp's side: the mod, and how it calls an app's handlers."""
