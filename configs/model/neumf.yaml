name: neumf
dim: 32
