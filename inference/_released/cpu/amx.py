from inference.engines.cpu.amx import (
    DEPTH,
    HEIGHT,
    PIECES,
    STAGING,
    TILE,
    add,
    available,
    configure,
    multiply,
    split,
)
