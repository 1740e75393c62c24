"""One sample of one tube controller: the plain law, and its record for the C kernel."""
