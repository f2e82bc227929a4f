from inference.engines.cpu.tile import (
    CPU_NAME,
    FEATURES,
    LANES,
    PANEL,
    ROWS,
    SUPPORTED,
    addresses,
    call,
    load_weights,
    prefetch,
    tile,
)
