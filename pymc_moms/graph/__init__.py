"""PyTensor in, C functions out: a model's density, its gradient and its affine predictor."""
