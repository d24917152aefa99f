"""The page, its API, the probes and the stand-alone report."""
