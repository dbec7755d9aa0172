"""A user's own strategy or compressor: loading it, checking what it returns, and running it."""
