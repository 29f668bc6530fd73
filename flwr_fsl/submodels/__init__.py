"""Between a model's named arrays and the protocol's rows of symbols."""
