"""Where the engine meets the models."""
