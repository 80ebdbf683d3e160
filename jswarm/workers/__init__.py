"""Who makes the calls of host mode: this thread, worker processes, an executor or a map."""
