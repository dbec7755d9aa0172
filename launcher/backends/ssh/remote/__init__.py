"""What runs on a host beside its nodes. It needs only the standard library, so ZOMA need not be there yet."""
