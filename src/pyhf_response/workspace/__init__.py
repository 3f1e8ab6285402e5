"""The response modifier inside pyhf: `Workspace`, `Model`, and their link to the engine."""
