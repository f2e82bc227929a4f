from inference.cache.blocks import BlockPool, block_key
