# @package _global_
protocol:
  A: 1
faults:
  client_dropout: 0.1
  late: 0.1
  router_dropout: 0.2
  database_dropout: 0.1
  destroy_database_at: 2
  liars: 1
