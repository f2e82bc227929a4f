from policies.scheduler.replies import take_draft, take_verdict
