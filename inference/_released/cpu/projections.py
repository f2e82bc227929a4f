from inference.engines.cpu.projections import linear
