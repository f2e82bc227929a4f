from inference.cache.runner import History, Runner, Step
