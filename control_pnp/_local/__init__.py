"""One subsystem's controller, designed from and run on local data alone."""
