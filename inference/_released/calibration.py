from inference.engines.timing import ROWS, calibrate
