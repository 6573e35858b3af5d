"""The search of `algorithm="auto"`: each run takes turns between local descents and Waggle."""
