from policies.tasks.file import logger, read_tasks
