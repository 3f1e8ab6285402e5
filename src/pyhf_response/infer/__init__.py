"""Inference on the engine. Each function takes data and a model, and returns a frozen result."""
