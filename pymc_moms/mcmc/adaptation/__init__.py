"""Warm-up: how a chain finds its start and tunes its moves. No move adapts itself."""
