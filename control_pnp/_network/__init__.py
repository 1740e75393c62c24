"""Controllers of whole networks: design, plug-and-play, the step, and the baselines."""
