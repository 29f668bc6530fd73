name: mf
dim: 32
