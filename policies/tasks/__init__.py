"""The workloads of `tandem plan` and `tandem simulate`."""
