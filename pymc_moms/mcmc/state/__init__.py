"""What the moves read and write: the point, the model, the surrogate and the tuning."""
