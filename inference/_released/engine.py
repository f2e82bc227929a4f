from inference.engines.interface import BLOCK, Chunk, Engine, Rows, capacity_for, flatten
