from inference.models.sources.cache import CONVERTED, cache_root, cached
