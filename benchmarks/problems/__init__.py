"""Problems that others have published, each shared out over four nodes."""
