# Probabilities.
client_dropout: 0
late: 0
router_dropout: 0
database_dropout: 0

destroy_database_at: null # a round
liars: 0 # at most protocol.A
lie: noise # or symbol, replay, split, malformed, collude, deny, stall
