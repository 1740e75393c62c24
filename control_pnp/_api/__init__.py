"""The public classes, which tie the layers below together."""
