name: history
dim: 32
temperature: 0.16 # a score is cosine / temperature + bias
rank_temperature: null # the temperature for ranking; null for the same
