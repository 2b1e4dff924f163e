"""What a model's PyTensor graph shows of its structure."""
