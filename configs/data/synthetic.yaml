name: synthetic
items: 100000
rows_per_client: 100 # in a round, negatives included
