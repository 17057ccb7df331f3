"""`fit` with its default settings, beside the tools that its users have today."""
