format_version: 1
variables: [true_x]
edges:
- [-.inf, 0.0, .inf]
