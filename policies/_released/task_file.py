from policies.tasks.file import read_tasks
